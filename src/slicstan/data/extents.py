"""Refuses sizes that no machine could sample, before the engine tries."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from math import prod

from slicstan.analysis.cost import is_costly
from slicstan.errors import SlicStanError
from slicstan.limits import VARIABLE_SIZE
from slicstan.pipeline import Compiled
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.values import Value
from slicstan.syntax.expressions import Expr, variables
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Decl, assigned_variables
from slicstan.syntax.types import INT


def require_possible_sizes(compiled: Compiled, inputs: Mapping[str, Value]) -> None:
    """Looks at the sizes that are plain arithmetic on the inputs, and leaves the others to the engine."""
    interpreter = Interpreter((), lambda request: inputs[stem(request.decl.name)])
    interpreter.state.update({v.decl.name: inputs[v.name] for v in compiled.interface.inputs})
    statements = [stmt for _, body in compiled.stan.blocks() for stmt in body]
    changing = assigned_variables(statements)

    def known(size: Expr) -> int | None:
        with suppress(SlicStanError):
            if not is_costly(size) and all(name in interpreter.state for name in variables(size)):
                return int(interpreter.value(size))
        return None

    for decl in [stmt for stmt in statements if isinstance(stmt, Decl) and not stmt.spec.members]:
        if decl.spec.type == INT and decl.value and decl.name not in changing:
            if (value := known(decl.value)) is not None:
                interpreter.state[decl.name] = value
        elif (count := prod(max(known(size) or 0, 0) for size in decl.spec.shape)) > VARIABLE_SIZE.most:
            raise VARIABLE_SIZE.error(f"With {count:,} numbers, `{stem(decl.name)}`", decl.span)
    # The engine crashes if it has to draw an empty simplex.
    for decl in [stmt for stmt in compiled.elaborated if isinstance(stmt, Decl) and stmt.spec.keyword == "simplex"]:
        if known(decl.spec.sizes[0]) == 0 and all(map(known, decl.spec.array_sizes)):
            raise SlicStanError(f"With these data, the simplex `{stem(decl.name)}` has no element.", decl.span)
