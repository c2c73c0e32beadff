"""Constrains a parameter in the program's own code, where Stan's declaration cannot see its bounds."""

from __future__ import annotations

from dataclasses import replace

from slicstan.errors import SlicStanError
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import Names, stem
from slicstan.syntax.statements import Decl, Scope
from slicstan.types.build import ONE, ZERO, indexed
from slicstan.types.writer import Writer

_AFFINE = "x = offset + multiplier * raw; jacobian += log(multiplier);"
_ABOVE = "{ x = lower + exp(raw); jacobian += raw; }"
_BELOW = "{ x = upper - exp(raw); jacobian += raw; }"
_BETWEEN = """{
  x = lower + (upper - lower) * inv_logit(raw);
  jacobian += log(upper - lower) + log_inv_logit(raw) + log1m_inv_logit(raw);
}"""
# As in Stan, an infinite bound is no bound.
_LOWER = f"if (is_inf(lower)) x = raw; else {_ABOVE}"
_UPPER = f"if (is_inf(upper)) x = raw; else {_BELOW}"
_BOTH = f"if (is_inf(upper)) {{ {_LOWER} }} else if (is_inf(lower)) {_BELOW} else {_BETWEEN}"
_TRANSFORMS = {("lower",): _LOWER, ("upper",): _UPPER, ("lower", "upper"): _BOTH}


def raw_twin(decl: Decl, names: Names) -> Decl:
    """The unconstrained parameter that HMC moves in place of `decl`."""
    if decl.spec.type.kind == "int":
        cause = f"The bounds of the integer parameter `{stem(decl.name)}` depend on other parameters."
        raise SlicStanError(cause, decl.span, hint="Declare it with bounds that the data fix.")
    twin = decl.changed(names.fresh(f"{stem(decl.name)}_raw"), decl.spec.unconstrained())
    return replace(twin, scope=Scope.COMPILER, is_output=False)


def transform(code: Writer, decl: Decl, raw: Expr) -> None:
    """Assigns the variable from its raw twin, and adds the Jacobian."""
    with code.each_element(decl.spec.shape) as indices:
        limits = {name: indexed(value, *indices) if value.type.axes else value for name, value in decl.spec.modifiers}
        text = _TRANSFORMS.get(tuple(limits), _AFFINE)
        limits = {"offset": ZERO, "multiplier": ONE, **limits}
        code(text, x=indexed(decl.var, *indices), raw=indexed(raw, *indices), **limits)
