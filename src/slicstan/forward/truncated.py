"""Draws from part of a distribution."""

from __future__ import annotations

from slicstan.analysis.effects import Effect
from slicstan.forward.generators import draw, generator_for
from slicstan.lowering.context import Context, call_of
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, Expr, Var, converted
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Function, TypeSpec
from slicstan.syntax.types import INT, REAL, Type
from slicstan.types.build import call, constant, integer
from slicstan.types.distributions import Argument, distribution_of
from slicstan.types.signatures import builtin_names, overloads
from slicstan.types.writer import Writer

SYMMETRIC = {f"{name}_lpdf": 1 for name in ("normal", "cauchy", "logistic", "double_exponential")}
SYMMETRIC |= {"student_t_lpdf": 2, "std_normal_lpdf": 0}
"""The position of each one's centre among the arguments. 0 stands for a centre at zero."""

_TRIES = 30
_LARGEST_INT = 2**31 - 1
# Where plain draws keep missing, this solves tail(x) = aim by bisection, in the tail that keeps its digits.
_REAL_SEARCH = """
int is_high = {above:low} < {below:high};
real aim = is_high ? log_mix(u, {above:low}, {above:high}) : log_mix(u, {below:low}, {below:high});
real left = is_inf(low) ? high - 1 : low; real right = is_inf(high) ? low + 1 : high;
while (is_inf(low) && {below:left} > aim && !is_inf(left)) left = high - 2 * (high - left);
while (is_inf(high) && {above:right} > aim && !is_inf(right)) right = low + 2 * (right - low);
for (halving in 1:100) {{
  x = (left + right) / 2;
  if (is_high ? {above:x} > aim : {below:x} < aim) left = x; else right = x;
}}"""
_INT_SEARCH = """
real aim = {above:low - 1};
if (high < {largest}) {{
  aim = aim < {below:high} ? log_diff_exp(aim, {above:high}) : log_diff_exp({below:high}, {below:low - 1});
}}
x = low; real share = exp({mass:x} - aim);
while (share < u && x < high && x - low < 1000000) {{ x += 1; share += exp({mass:x} - aim); }}"""


def can_truncate(density: Call) -> bool:
    return not density.is_user and f"{density.name.rpartition('_')[0]}_lcdf" in builtin_names()


def draw_between(code: Writer, context: Context, density: Call, lowers: list[Expr], uppers: list[Expr]) -> None:
    """Assigns the left side of a density of one observation."""
    place, *args = density.args
    centre = SYMMETRIC.get(density.name)
    location = None if centre is None else args[centre - 1] if centre else integer(0)
    limits = [*lowers, *uppers]
    if location and len(limits) == 1 and _is_same(limits[0], location):
        whole = call(density.name.replace("_lpdf", "_rng"), *args)
        distance = "abs(whole)" if constant(location) == 0 else "abs(whole - centre)"
        text = f"x = {'' if constant(location) == 0 else 'centre '}{'+' if lowers else '-'} {distance};"
        code(text.replace("= +", "="), x=place, centre=location, whole=whole)
        return
    facts, kind = distribution_of(density.name), place.type
    for edge, given in ((facts.support.lower, lowers), (facts.support.upper, uppers)) if facts else ():
        if isinstance(edge, (int, Argument)):
            given.append(integer(edge) if isinstance(edge, int) else density.args[edge.position])
    low, high = _tightest(lowers, "max", kind), _tightest(uppers, "min", kind)
    function = _truncated_generator(context, density)
    values = [converted(e, argument.type) for e, argument in zip((*args, low, high), function.arguments, strict=True)]
    code.assign(place, call_of(function, *values))


def _is_same(first: Expr, second: Expr) -> bool:
    return (
        constant(first) == constant(second)
        if constant(first) is not None
        else converted(first, REAL) == converted(second, REAL)
    )


def _tightest(limits: list[Expr], choice: str, kind: Type) -> Expr:
    if not limits and kind == INT:
        return integer(_LARGEST_INT)
    if not limits:
        return call("negative_infinity" if choice == "max" else "positive_infinity")
    known = [limit for limit in limits if constant(limit) is not None]
    tightest = sorted(known, key=lambda limit: constant(limit) or 0, reverse=choice == "max")[:1]
    result, *others = [*[limit for limit in limits if limit not in known], *tightest]
    for other in others:
        result = call(choice if kind == INT else f"f{choice}", result, other)
    return result


class _Tail:
    """Formats as the log of the mass on one side of a point."""

    def __init__(self, template: str) -> None:
        self._template = template

    def __format__(self, point: str) -> str:
        return self._template.replace("@", point)


def _truncated_generator(context: Context, density: Call) -> Function:
    name, kind = density.name.rpartition("_")[0], INT if density.name.endswith("_lpmf") else REAL
    title = f"{name}_between_rng"
    if known := next((f for key, f in context.functions.items() if stem(key) == title and not f.span.line), None):
        return known
    scalars = [types for types in overloads(density.name) if all(each.is_scalar for each in types)]
    types = max(scalars, key=lambda types: types.count(REAL))[1:]
    args = {letter: Var(context.names.fresh(letter), type=each) for letter, each in zip("abc", types, strict=False)}
    limits = {side: Var(context.names.fresh(side), type=kind) for side in ("low", "high")}
    code, text = context.writer(**args, **limits), generator_for(density)
    assert text
    x = code.known["x"] = code.declare("x", TypeSpec(kind.kind))
    draw(code, text, x, list(args.values()))
    code("int tries = 1;")
    again = context.writer()
    draw(again, text, x, list(args.values()))
    again("tries += 1;", tries=code["tries"])
    code.add([st.While(code.expression(f"(x < low || x > high) && tries < {_TRIES}"), body=again.body)])
    with code.when(code.expression("x < low || x > high")):
        code("real u = uniform_rng(0, 1);")
        code(_search(name, "".join(f", {letter}" for letter in args), density.name))
        code(f'if (is_inf(aim) || is_nan(aim)) reject("The bounds leave {name} too little probability to draw from.");')
    function = context.define(title, kind, [*args.values(), *limits.values()], (*code.body, st.Return(x)))
    context.effects[function.name] = Effect.DRAWS
    return function


def _search(name: str, args: str, density: str) -> str:
    above, below = f"{name}_lccdf(@{args})", f"{name}_lcdf(@{args})"
    if density in SYMMETRIC:  # Stan's upper tails lose their digits early.
        above = f"{name}_lcdf({f'2 * {chr(96 + SYMMETRIC[density])} ' if SYMMETRIC[density] else ''}- @{args})"
    if density.endswith("_lpmf"):
        tails = {"above": _Tail(above), "below": _Tail(below), "mass": _Tail(f"{density}(@{args})")}
        return _INT_SEARCH.format(largest=_LARGEST_INT, **tails)
    above, below = f"(is_inf(@) ? log(@ < 0) : {above})", f"(is_inf(@) ? log(@ > 0) : {below})"
    return _REAL_SEARCH.format(above=_Tail(above), below=_Tail(below))
