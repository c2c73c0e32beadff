"""Checks values against the inputs that a program declares."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from slicstan.errors import SlicStanError, did_you_mean, raise_all
from slicstan.lowering.interface import Variable
from slicstan.pipeline import Compiled
from slicstan.semantics.constraints import element_name, violation
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.values import Value, as_type, describe_shape, same_shape
from slicstan.syntax.expressions import variables

_LARGEST_INT = 2**31 - 1
_SPELT_NUMBERS = frozenset(("nan", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"))


def check_inputs(compiled: Compiled, given: Mapping[str, object]) -> dict[str, Value]:
    """The inputs under their public names. Values that the program does not declare are ignored."""
    interpreter = Interpreter(compiled.stan.functions, lambda request: None)
    spare = given.keys() - {variable.name for variable in compiled.interface.inputs}
    inputs, errors = {}, []
    for variable in compiled.interface.inputs:
        decl = variable.decl
        try:
            if interpreter.state.keys() >= set(variables(*decl.expressions())):
                inputs[variable.name] = interpreter.state[decl.name] = _checked(variable, given, spare, interpreter)
            elif variable.name not in given:
                raise _missing(variable, spare)
        except SlicStanError as error:
            errors.append(error)
    raise_all(errors)
    return inputs


def _missing(variable: Variable, spare: set[str]) -> SlicStanError:
    hint = did_you_mean(variable.name, map(str, spare)).replace("Did you mean", "Is it the one called")
    return SlicStanError(f"The input `{variable.name}` is missing from the data.", variable.decl.span, hint=hint)


def _checked(variable: Variable, given: Mapping[str, object], spare: set[str], interpreter: Interpreter) -> Value:
    name, spec, span = variable.name, variable.decl.spec, variable.decl.span
    shape = tuple(int(interpreter.value(size)) for size in spec.shape)
    if min(shape, default=0) < 0:
        raise SlicStanError(f"The input `{name}` cannot have the size {min(shape)}.", span)
    if name not in given and 0 not in shape:
        raise _missing(variable, spare)
    values = _numbers(variable, given.get(name, np.empty(shape)))
    if not same_shape(shape, values.shape):
        hint = "Its axes may be the wrong way round." if values.shape[::-1] == shape else ""
        cause = f"The input `{name}` is declared with {describe_shape(shape)}, but the data give"
        raise SlicStanError(f"{cause} {describe_shape(values.shape)}.", span, hint=hint)
    if spec.type.kind == "int":
        wrong = ~((values == np.round(values)) & (np.abs(values) <= _LARGEST_INT))
        if wrong.any():
            index = tuple(np.argwhere(wrong)[0])
            cause = f"The input `{name}` is declared `int`, but `{element_name(name, index)}` is {values[index]:.12g}."
            raise SlicStanError(cause, span, hint=f"An int is a whole number, at most {_LARGEST_INT} in size.")
    values = values.reshape(shape)
    limits = {side: interpreter.value(value) for side, value in spec.modifiers}
    if fault := violation(name, values, spec.keyword, limits):
        raise SlicStanError(f"In the data, {fault}", span)
    return as_type(values, spec.type)


def _numbers(variable: Variable, value: object) -> Value:
    name, span = variable.name, variable.decl.span
    try:
        values = np.asarray(value)
    except ValueError:
        raise SlicStanError(f"The rows of the input `{name}` differ in length.", span) from None
    if values.dtype.kind in "biuf":
        return values.astype(float)
    items = np.asarray(value, object)
    for index, item in np.ndenumerate(items):
        is_number = isinstance(item, (float, np.number, np.bool_)) or (isinstance(item, int) and abs(item) < 10**300)
        if not is_number and str(item).lower() not in _SPELT_NUMBERS:
            raise SlicStanError(
                f"The input `{name}` must be numeric, but `{element_name(name, index)}` is {item!r}.", span
            )
    return items.astype(float)
