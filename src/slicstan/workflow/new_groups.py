"""What is said of the groups in new data that a fit has not seen."""

from __future__ import annotations

import numpy as np

from slicstan.analysis.axes import Axis
from slicstan.analysis.axes_builtins import KEEPING
from slicstan.analysis.dataflow import Node, needed_by
from slicstan.data.cells import shown
from slicstan.data.inputs import Inputs
from slicstan.data.labels import listed, near_labels
from slicstan.errors import SlicStanError, warn
from slicstan.syntax import expressions as ex
from slicstan.syntax.expressions import Expr
from slicstan.syntax.names import stem
from slicstan.workflow.posterior import Posterior

CHOICES = ("draw", "error")
_MOST_NEAR = 5
_PRODUCTS = ("diag_pre_multiply", "diag_post_multiply", "quad_form_diag", "multiply", "elt_multiply", "fma")


def require_choice(new_groups: object) -> None:
    if new_groups not in CHOICES:
        raise SlicStanError(f"`new_groups` cannot be {new_groups!r}.", hint="Choose `draw` or `error`.")


def check_new_groups(posterior: Posterior, inputs: Inputs, new_groups: str) -> None:
    axes, told = posterior.model.compiled.axes, set()
    for name in [name for name in inputs.cells if name not in inputs.defaulted]:
        axis = axes.value_axis(name) if name in inputs.coded else axes.values_in(name) if "." not in name else None
        new = inputs.new_labels.get(name, ()) if name in inputs.coded else _new_numbers(posterior, inputs, name, axis)
        if not (axis and new):
            continue
        old = posterior.fit.labels.get(name, [])
        near, has = near_labels(new, old), f"`{name}` has the new {'label' if old else 'group'}{'s' * (len(new) > 1)}"
        if new_groups == "error":
            hint = " ".join(f"Is '{shown(word)}' meant to be '{shown(near[word])}'?" for word in [*near][:_MOST_NEAR])
            hint = hint or (f"The fit's labels are {listed(old)}." if old else "")
            raise SlicStanError(f"{has} {listed(new)}, and `new_groups` is `error`.", hint=hint)
        for word in [*near][:_MOST_NEAR]:
            cause = f"`{name}` has the new label '{shown(word)}', which is near the fit's '{shown(near[word])}'."
            warn(f"{cause} It counts as a new group.")
        parameters = _parameters_on(posterior, axis)
        fixed = [f"`{parameter}`" for parameter in parameters if not _is_pooled(posterior, parameter)]
        if fixed and (axis, new) not in told:
            cause = f"{has} {listed(new)}, and there is no pooling in {' or '.join(fixed)}."
            warn(f"{cause} So the new values are drawn from the prior, and the fit's groups say nothing of them.")
        elif not parameters and old and not _lies_on(posterior, axis):
            warn(f"{has} {listed(new)}, for which there is no parameter.")
        told.add((axis, new))


def _new_numbers(posterior: Posterior, inputs: Inputs, name: str, axis: Axis | None) -> tuple[str, ...]:
    """The values of a plain index that lie beyond the fit's groups."""
    axes, shapes = posterior.model.compiled.axes, posterior.shapes
    if axis is None or any(axis in axes.of_variable(outcome) for outcome in posterior.model.outcomes):
        return ()
    sizes = [
        size for each in shapes for own, size in zip(axes.of_variable(each), shapes[each], strict=False) if own is axis
    ]
    values = inputs.arrays[name]
    return tuple(str(int(value)) for value in np.unique(values[values > max(sizes)])) if sizes else ()


def _parameters_on(posterior: Posterior, axis: Axis) -> list[str]:
    """With those whose size follows from its size, as that of contrasts does."""
    axes, sizes = posterior.model.compiled.axes, set(ex.variables(axis.size) if axis.size else ())

    def grows(own: Axis | None) -> bool:
        if own is None or axis in (own, *(own.part_of or ()), *own.beside):
            return own is not None
        return own.size is not None and not sizes.isdisjoint(ex.variables(own.size))

    return [name for name in posterior.model.parameters if any(map(grows, axes.of_variable(name)))]


def _lies_on(posterior: Posterior, axis: Axis) -> bool:
    """Whether some input describes the groups, so that a new one needs no parameter."""
    return any(axis in posterior.model.compiled.axes.of_variable(name) for name in posterior.inputs.arrays)


def _is_pooled(posterior: Posterior, name: str) -> bool:
    """Whether a parameter's distribution reads unknowns, or it is scaled by one that all groups share."""
    model, axes = posterior.model, posterior.model.compiled.axes
    if any(model.is_read_by(other, name) for other in model.parameters):
        return True
    rows = {own for outcome in model.outcomes for own in axes.of_variable(outcome)[:1]}
    shared = {
        model.flow.declared_at[model.unknowns[other].name]
        for other in model.parameters
        if other != name and not any(own and (own.indices or own in rows) for own in axes.of_variable(other))
    }
    copies = {model.unknowns[name].name}
    for node in model.flow.statements:
        assert node.stmt
        for expr in ex.subexpressions(*node.stmt.expressions()):
            if _is_scaled(node, expr, copies, shared):
                return True
        if node.variable and node.stmt.expressions() and _is_multiple(node.stmt.expressions()[-1], copies):
            copies.add(node.variable)
    return False


def _is_scaled(node: Node, expr: Expr, copies: set[str], shared: set[Node]) -> bool:
    is_call = isinstance(expr, ex.Call) and (expr.name in _PRODUCTS or (expr.is_user and "_lp" not in stem(expr.name)))
    if not (is_call or (isinstance(expr, ex.Binary) and expr.op in ("*", ".*", "/", "./"))):
        return False
    others = [part for part in expr.children() if not _is_multiple(part, copies)]
    reads = [node.values[name] for name in ex.variables(*others) if name in node.values]
    return len(others) < len(expr.children()) and not shared.isdisjoint(needed_by(reads))


def _is_multiple(expr: Expr, copies: set[str]) -> bool:
    """Whether it is made of the parameter's elements, each times some factor."""
    match expr:
        case ex.Var(name):
            return name in copies
        case ex.Index(inner) | ex.Convert(inner) | ex.Unary(_, inner):
            return _is_multiple(inner, copies)
        case ex.Binary("*" | ".*" | "/" | "./", left, right):
            return _is_multiple(left, copies) or _is_multiple(right, copies)
        case ex.Call(name, args, False) if name in KEEPING or name in ("cumulative_sum", *_PRODUCTS):
            return any(_is_multiple(arg, copies) for arg in args)
    return False
