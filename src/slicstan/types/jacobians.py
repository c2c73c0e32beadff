"""Stan's built-in `_jacobian` functions, as functions of our own.

Stan allows them only in transformed parameters, and their terms cannot be had apart from their values. So each
becomes its `_constrain` twin and a `jacobian +=`, which level inference is then free to place.
"""

from __future__ import annotations

from dataclasses import replace

from slicstan.source import Source
from slicstan.syntax import statements as st
from slicstan.syntax.expressions import Call, bottom_up
from slicstan.syntax.parser import parse
from slicstan.syntax.types import Type

_ABOVE, _BELOW = "if (!is_inf({a})) jacobian += {x};", "if (!is_inf({b})) jacobian += {x};"
_ELEMENTWISE = {
    "lower_bound": _ABOVE,
    "upper_bound": _ABOVE,
    "lower_upper_bound": f"if (is_inf({{a}})) {{{{ {_BELOW} }}}} else if (is_inf({{b}})) jacobian += {{x}}; "
    "else jacobian += log({b} - {a}) + log_inv_logit({x}) + log1m_inv_logit({x});",
    "offset_multiplier": "jacobian += log({b});",
}
_TANH = "jacobian += sum(log1m(square(tanh({x}))));"
# `{y}` is the constrained value.
_STRUCTURED = {
    "ordered": "for (k in 2:rows({x})) jacobian += {x}[k];",
    "positive_ordered": "jacobian += sum({x});",
    "sum_to_zero": "",
    "unit_vector": "jacobian += -0.5 * dot_self({x});",
    "simplex": "jacobian += sum(log({y})) + 0.5 * log(rows({y}));",
    "stochastic_column": "jacobian += sum(log({y})) + 0.5 * log(rows({y})) * cols({y});",
    "stochastic_row": "jacobian += sum(log({y})) + 0.5 * log(cols({y})) * rows({y});",
    "cholesky_factor_cov": "for (k in 1:b) jacobian += {x}[(k * (k + 1)) %/% 2];",
    "cov_matrix": "for (k in 1:a) jacobian += log(2) + (a - k + 2) * {x}[(k * (k + 1)) %/% 2];",
    "cholesky_factor_corr": _TANH + "for (j in 3:a) for (k in 1:(j - 2)) "
    "jacobian += 0.5 * (j - 1 - k) * log1m(square(tanh({x}[((j - 1) * (j - 2)) %/% 2 + k])));",
    "corr_matrix": _TANH + "for (k in 1:(a - 2)) for (j in (k + 1):a) "
    "jacobian += 0.5 * (a - k - 1) * log1m(square(tanh({x}[(k - 1) * a - (k * (k + 1)) %/% 2 + j])));",
}


def jacobian_function(call: Call) -> st.Function:
    """Unchecked, for the types of this call. The `.` keeps its name apart from the user's."""
    kind = call.name.removesuffix("_jacobian")
    types = dict(zip("xab", [arg.type for arg in call.args], strict=False))
    depth = types["x"].axes if kind in _ELEMENTWISE else types["x"].rank
    indices = [f"[i{axis}]" for axis in range(depth)]
    element = "".join(indices)
    loops = "".join(f"for (i{axis} in 1:dims(x)[{axis + 1}]) " for axis in range(depth))
    value = f"{kind}_constrain({', '.join(types)})"
    parts = {name: name + element * bool(base.axes) for name, base in types.items()}
    parts["y"] = f"{kind}_constrain({', '.join(parts.values())})"
    terms = (_ELEMENTWISE | _STRUCTURED)[kind].format(**parts)
    arguments = ", ".join(f"{_as_real(base) if kind in _ELEMENTWISE else base} {name}" for name, base in types.items())
    function = parse(Source(f"{call.type} f({arguments}) {{ {loops}{{ {terms} }} return {value}; }}")).functions[0]

    def placed(stmt: st.Stmt) -> st.Body:
        stmt = stmt.map(lambda expr: bottom_up(expr, lambda part: replace(part, span=call.span)))
        return (replace(stmt, span=call.span),)

    return replace(
        function, name=f"{kind}.transform", body=st.rewrite_statements(function.body, placed), span=call.span
    )


def _as_real(base: Type) -> Type:
    return Type("real", base.rank) if base.kind == "int" else base
