"""Checks `~` statements, and spells out as loops those that Stan does not have.

These are a matrix or a deep array on the left, limits of truncation for each element, and `censored(side)`:

    for (n in 1:size(y))
      if (side[n] == 0) y[n] ~ d(a[n]);
      else if (side[n] == 1) target += d_lccdf(y[n] | a[n]);
      else target += d_lcdf(y[n] | a[n]);
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from slicstan.errors import SlicStanError
from slicstan.source import Span
from slicstan.syntax import expressions as ex
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Truncated
from slicstan.syntax.names import Names, stem
from slicstan.syntax.statements import Body, Function
from slicstan.syntax.types import INT, MATRIX
from slicstan.types.build import binary, call, constant, integer, joined
from slicstan.types.distributions import DISTRIBUTIONS
from slicstan.types.elements import Elements
from slicstan.types.expression_checker import ExpressionChecker, expected
from slicstan.types.overloads import best_matches
from slicstan.types.tails import supplied_tail, truncated_tail
from slicstan.types.truncation import truncated_function

Define = Callable[[Function, tuple[Expr, ...], Span], Call]
_TAILS = {1: "lccdf", -1: "lcdf"}
_MEANINGS = {0: "0 (observed)", 1: "1 (above the value)", -1: "-1 (at most the value)"}


class Tilde:
    """One statement. `define` adds a function to the program, and gives a call of it."""

    def __init__(self, stmt: st.Tilde, expressions: ExpressionChecker, names: Names, define: Define) -> None:
        self._expressions, self._names, self._define = expressions, names, define
        self._span, self._call = stmt.span, stmt.density
        term = stmt.value.term if isinstance(stmt.value, ex.Censored) else stmt.value
        self._written_side = stmt.value.side if isinstance(stmt.value, ex.Censored) else None
        self._written_limits = (term.lower, term.upper) if isinstance(term, Truncated) else (None, None)
        self.split: list[Call] = []
        """The user's density of the whole left side, if the overload for one element stands in for it."""
        self.density: Call

    def checked(self) -> Body:
        expressions, parsed = self._expressions, self._call
        if laplace := expressions.laplace(parsed):
            if self._written_side or any(self._written_limits):
                raise SlicStanError(f"`{parsed.name}` cannot be truncated or censored.", parsed.span)
            self.density = laplace
            return (st.Tilde(laplace, span=self._span),)
        expressions.require_distribution(parsed)
        args = [expressions.check(arg) for arg in parsed.args]
        limits = [end and expressions.check(end) for end in self._written_limits]
        side = self._written_side and self._side(self._written_side)
        if side or any(end and end.type.axes for end in limits):
            return self._by_element(args, limits, side)
        if args[0].type.axes > 1 and self._is_stans_of_scalars():
            return self._by_vector(args, limits)
        return (self._observed(self._term(args, limits)),)

    def _is_stans_of_scalars(self) -> bool:
        facts = DISTRIBUTIONS.get(self._call.name)
        return bool(facts and facts.is_univariate and not self._expressions.own_densities(self._call.name))

    def _side(self, parsed: Expr) -> Expr:
        side = self._expressions.check(parsed)
        return expected(side, INT.array(side.type.axes), "The side of censoring")

    def _term(self, args: Sequence[Expr], limits: Sequence[Expr | None]) -> Call | Truncated:
        self.density = self._expressions.density(self._call, list(args))
        return self._expressions.truncated(self.density, *limits) if any(limits) else self.density

    def _observed(self, term: Call | Truncated) -> st.Tilde:
        """Truncating a distribution of the user's defines another one."""
        if isinstance(term, Truncated) and term.density.is_user:
            term = self.density = self._define(truncated_function(term), term.children(), term.span)
        return st.Tilde(term, span=self._span)

    def _by_vector(self, args: list[Expr], limits: list[Expr | None]) -> Body:
        """Stan's densities take vectors, so a matrix is flattened, and an array keeps its innermost axis."""
        axes, containers = args[0].type.axes, [arg for arg in args if arg.type.axes]
        self._require_axes(containers, axes)
        elements = Elements(self._names, self._span, containers, axes)
        if args[0].type.kind != "int" and DISTRIBUTIONS[self._call.name].is_discrete:
            self._term(args, limits)  # This fails, and names the type as it is written.
        are_matrices = all(arg.type.element == MATRIX for arg in containers)
        depth = axes - 1 - are_matrices

        def part(arg: Expr, name: str) -> Expr:
            if not arg.type.axes:
                return elements.shared(arg, name) if depth else arg
            item = elements.element(elements.varying(arg, name), depth)
            return call("to_vector", item) if are_matrices else item

        args = list(map(part, args, self._titles()))
        tilde = self._observed(self._term(args, [end and part(end, "limit") for end in limits]))
        return *elements.before, *elements.loops((tilde,), depth)

    def _by_element(self, args: list[Expr], limits: list[Expr | None], side: Expr | None) -> Body:
        own_axes = self._axes_of_one(args)
        extras = [part for part in (*limits, side) if part]
        counts = [arg.type.axes - own for arg, own in zip(args, own_axes, strict=True)]
        varying = [arg for arg, count in zip(args, counts, strict=True) if count]
        axes = counts[0] or max(*counts, *[part.type.axes for part in extras])
        self._require_axes([*[arg for arg, own in zip(args, own_axes, strict=True) if not own], *extras], axes)
        elements = Elements(self._names, self._span, [*varying, *[part for part in extras if part.type.axes]], axes)

        def one(part: Expr, name: str, own: int = 0) -> Expr:
            is_shared = part.type.axes == own
            return elements.shared(part, name) if is_shared else elements.element(elements.varying(part, name))

        term = self._term(list(map(one, args, self._titles(), own_axes)), [end and one(end, "limit") for end in limits])
        if side is None:
            return *elements.before, *elements.loops((self._observed(term),))
        tails = self._tails(term)
        own_side = one(side, "side")
        cases: list[tuple[int, st.Stmt]] = [(0, self._observed(term))]
        cases += [(number, st.AddTarget(tail, span=self._span)) for number, tail in tails.items()]
        chosen = cases[-1][1]
        for number, stmt in cases[-2::-1]:
            chosen = st.If(binary("==", own_side, integer(number)), (stmt,), (chosen,), span=self._span)
        check = self._side_check(own_side, elements.indices if side.type.axes else [], [*tails])
        check = elements.loops(check) if side.type.axes else check
        return *elements.before, *check, *elements.loops((chosen,))

    def _titles(self) -> list[str]:
        """What to call the left side and each argument, if it needs a variable."""
        facts = DISTRIBUTIONS.get(self._call.name)
        known = ["outcome", *(facts.parameters if facts else ())]
        return [known[at] if at < len(known) else "argument" for at in range(len(self._call.args))]

    def _require_axes(self, parts: Sequence[Expr], axes: int) -> None:
        for part in parts:
            if part.type.axes > 1 and self._expressions.crossing_hint(part.span):
                raise SlicStanError(f"This is `{part.type}`, and no list of elements.", part.span)
            if part.type.axes not in (0, axes):
                indices = "1 index" if axes == 1 else f"{axes} indices"
                cause = f"This `~` goes element by element, so this must be one number or take {indices}"
                hint = "Repeat it with `rep_matrix` or `rep_array`, or write a loop."
                raise SlicStanError(f"{cause}, but it is `{part.type}`.", part.span, hint=hint)

    def _axes_of_one(self, args: list[Expr]) -> tuple[int, ...]:
        """How many axes the left side and each argument have in the density of one element."""
        name, span = self._call.name, self._call.span
        if self._is_stans_of_scalars():
            return (0,) * len(args)
        own = self._expressions.own_densities(name)
        extra = args[0].type.axes
        fitting = {
            axes
            for axes in (tuple(kind.axes for kind in signature) for signature in own if len(signature) == len(args))
            if not axes[0] and all(arg.type.axes - each in (0, extra) for arg, each in zip(args, axes, strict=True))
        }
        if len(fitting) != 1:
            self._expressions.density(self._call, args)
            what = "censored" if self._written_side else "truncated for each element"
            reason = "several of its overloads fit one element" if fitting else "it is no distribution of one number"
            cause = f"`{name}` cannot be {what}: {reason}."
            hint = "Write a loop over the elements, with a density whose first argument is one `real` or `int`."
            raise SlicStanError(cause, span, hint=hint if own else "")
        if extra:
            whole = [own[signature] for signature, _ in best_matches(own, args)]
            self.split = [Call(function.name, tuple(args), True, span=span) for function in whole]
        return fitting.pop()

    def _tails(self, term: Call | Truncated) -> dict[int, Expr]:
        """The log probability for each side that the distribution has one for."""
        name, facts = self._call.name, DISTRIBUTIONS.get(self._call.name)
        if facts and facts.is_circular and not self.density.is_user:
            raise SlicStanError(f"`{name}` cannot be censored: an angle has no above or below.", term.span)
        found = {number: tail for number, suffix in _TAILS.items() if (tail := self._tail(term, suffix))}
        if not found:
            hint = f"Define `{name}_lccdf` for values above the limit, `{name}_lcdf` for values up to it, or both."
            raise SlicStanError(f"`{name}` cannot be censored without its tails.", term.span, hint=hint)
        return found

    def _tail(self, term: Call | Truncated, suffix: str) -> Expr | None:
        if isinstance(term, Truncated):
            return self._define(truncated_tail(term, suffix), term.children(), term.span)
        if tail := self._expressions.tail(term, suffix):
            return tail
        supplied = None if term.is_user else supplied_tail(term, suffix)
        return self._define(supplied, term.args, term.span) if supplied else None

    def _side_check(self, side: Expr, indices: Sequence[Expr], tails: list[int]) -> Body:
        assert self._written_side
        allowed = [0, *tails]
        *first, last = (_MEANINGS[number] for number in allowed)
        rule = f"must be {', '.join(first)} or {last}"
        rule += "".join(f", as there is no {stem(self._call.name)}_{_TAILS[n]}" for n in _TAILS if n not in tails)
        if (number := constant(side)) is not None:
            if number not in allowed:
                raise SlicStanError(f"The side of censoring {rule}.", self._written_side.span)
            return ()
        words: list[Expr] = [ex.Text(f"the side of censoring {rule}, but is "), side]
        for axis, index in enumerate(indices):
            words += ex.Text(", " if axis else " in row " if len(indices) == 1 else " in element "), index
        is_outside = joined("||", [binary("<", side, integer(min(allowed))), binary(">", side, integer(max(allowed)))])
        return (st.If(is_outside, (st.Message("reject", tuple(words), span=self._span),), span=self._span),)
