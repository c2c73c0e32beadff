"""The paper's theorems on generated programs. `long_run.py` checks many more."""

import random
import re
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, given, settings, strategies
from long_run import FAILURES, check
from support.generator import random_program
from support.running import compiled_plainly
from support.theorems import THEOREMS

from slicstan import SlicStanError
from slicstan.lowering import elaborate, hoist, shred, slices
from slicstan.syntax.types import Level
from slicstan.types.build import ONE, int_var

programs = strategies.randoms(note_method_calls=False, use_true_random=False).map(random_program)


@pytest.mark.parametrize("theorem", THEOREMS)
@settings(max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck))
@given(programs, strategies.booleans())
def test_theorem(theorem, program, infer_bounds):
    source, data = program
    theorem(compiled_plainly(source, infer_bounds=infer_bounds), data)


def test_generated_programs_agree_with_the_engine():
    results = {seed: check(seed, engine_every=1) for seed in range(100, 120)}
    assert not {seed: result for seed, result in results.items() if result[0] in FAILURES}
    assert sum(kind == "the engine agrees too" for kind, _ in results.values()) >= 17


@pytest.mark.parametrize(
    "pattern",
    [
        r"while \(",
        r"\) break;",
        r"\) continue;",
        r"\) return",
        r"\nelse",
        "_rng",
        "target = ",
        "reject",
        r" in [a-z]+\)",
    ],
)
def test_the_generator_writes_each_construct(pattern):
    assert any(re.search(pattern, random_program(random.Random(seed))[0]) for seed in range(60))


def later_blocks_read_final_values(level):
    def switch_off(patch):
        careful = slices.sees_final_value
        patch.setattr(
            slices,
            "sees_final_value",
            lambda flow, reader, name: flow.final[name].level == level or careful(flow, reader, name),
        )

    return switch_off


def loops_with_a_density_go_to_the_model_whole(patch):
    careful = shred._model_slices

    def model_slices(flow, *rest):
        transformed, model, shared = careful(flow, *rest)
        with_density = {node.outermost for node in flow.statements if node.is_density and node.parent}
        moved = {node for node in transformed.nodes if node.outermost in with_density}
        return replace(transformed, nodes=transformed.nodes - moved), replace(model, nodes=model.nodes | moved), shared

    patch.setattr(shred, "_model_slices", model_slices)


def ints_are_transformed_parameters(patch):
    patch.setattr(shred, "_has_parameter_type", lambda decl: True)


def the_loop_variable_indexes_a_hoisted_parameter(patch):
    patch.setattr(hoist, "loop_offsets", lambda node: [int_var(loop.stmt.index) for loop in node.loops])


def a_branch_not_taken_keeps_its_parameter(patch):
    careful = hoist._Hoisting._single_guard
    patch.setattr(hoist._Hoisting, "_single_guard", lambda self: careful(self) and ONE)


def calls_leave_operands_that_should_not_run(patch):
    for method in ("_logical", "_conditional"):
        patch.setattr(elaborate._Elaborator, method, lambda self, expr: expr.map(self._expression))


# Each rule as the paper has it, and a seed at which to start looking for a program that shows it up.
RULES = {
    "Seq, For": (later_blocks_read_final_values(Level.DATA), 1),
    "Trans ParamSeq": (later_blocks_read_final_values(Level.MODEL), 39),
    "Trans ModelFor, ModelIf": (loops_with_a_density_go_to_the_model_whole, 85),
    "Trans TrParam": (ints_are_transformed_parameters, 13),
    "Elab For": (the_loop_variable_indexes_a_hoisted_parameter, 1),
    "Elab If": (a_branch_not_taken_keeps_its_parameter, 28),
    "Elab FCall": (calls_leave_operands_that_should_not_run, 38),
}


def is_shown_up(source, data, switch_off):
    sound = compiled_plainly(source)
    with pytest.MonkeyPatch.context() as patch:
        switch_off(patch)
        unsound = compiled_plainly(source)
    for theorem in THEOREMS if unsound.listing.text != sound.listing.text else ():
        try:
            theorem(unsound, data)
        except (AssertionError, SlicStanError, RuntimeError):  # The last is stanc's refusal.
            theorem(sound, data)
            return True
    return False


@pytest.mark.parametrize("rule", RULES)
def test_a_theorem_fails_without_each_repair(rule):
    switch_off, first = RULES[rule]
    assert any(is_shown_up(*random_program(random.Random(seed)), switch_off) for seed in range(first, first + 300))
