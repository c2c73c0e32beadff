"""The laws that simulation, prediction and the pointwise likelihood keep, on one generated program."""

import random

import numpy as np
from scipy import stats

from slicstan import Model
from slicstan.outcomes.account import account_of
from slicstan.outcomes.generative_form import generative_form
from slicstan.semantics.faults import Rejection
from slicstan.semantics.runs import run
from support.generator import random_program
from support.outcome_programs import KINDS, fit_at, random_case
from support.running import Inventing, SharedRandomness, compiled_plainly

_DRAWS = 150
_LEAST_P_VALUE = 1e-6


def terms_add_up(case, source, rng):
    """They are those of the closed form, and with the prior's they give the interpreter's density, up to a constant."""
    model, values = Model(source, optimize=False), case.parameters(rng, 2)
    terms = fit_at(model, case.data, values).log_likelihood()
    assert list(terms) == ["y"]
    np.testing.assert_allclose(terms["y"], case.likelihood.terms(case.data["y"], case.given(values)), 1e-5, 1e-7)
    density = [model.log_density(case.data, {name: draws[at] for name, draws in values.items()}) for at in range(2)]
    assert np.ptp(terms["y"].sum(axis=1) + case.prior(values) - density) < 1e-5


def prior_is_blind(case, source, rng):
    """Other values of the outcome change no draw, and the draws have the law of the closed form."""
    model = Model(source, optimize=False)
    first, second = (model.simulate(case.data | {"y": y}, seed=1, draws=_DRAWS) for y in _two_outcomes(case))
    for name in first:
        np.testing.assert_array_equal(first[name], second[name])
    assert stats.kstest(first["a"], stats.norm(0, 0.5).cdf).pvalue > _LEAST_P_VALUE
    _assert_law(case, first["y"], first, rng)


def predictions_have_their_law(case, source, rng):
    values = case.parameters(rng, _DRAWS)
    _assert_law(case, fit_at(Model(source, optimize=False), case.data, values).predict(seed=1)["y"], values, rng)


LAWS = (terms_add_up, prior_is_blind, predictions_have_their_law)
"""Every spelling is held to one closed form, so that they agree with each other too."""


def _two_outcomes(case):
    y = case.data["y"]
    return y, np.full_like(y, y.max())


def _assert_law(case, drawn, values, rng):
    assert stats.kstest(case.ranks(drawn, values, rng).ravel(), "uniform").pvalue > _LEAST_P_VALUE


def check(seed):
    """One law on one spelling. Seeds in a row go through the kinds of outcome, and then through the laws."""
    case = random_case(seed)
    LAWS[seed // len(KINDS) % len(LAWS)](case, case.sources[0], np.random.default_rng(seed))


def splitting_keeps_the_density(seed):
    """On a program of any kind, which must also get an account and a generative form. Says whether terms were split."""
    source, data = random_program(random.Random(seed), draws_per_run=False)
    compiled = compiled_plainly(source)
    account, _ = account_of(compiled), generative_form(compiled)
    densities = []
    for body in (compiled.elaborated, account.body):
        given = Inventing(data, {}, np.random.default_rng(seed))
        try:
            done = run(account.context.functions.values(), [body], given, SharedRandomness())
        except Rejection:
            densities.append(-np.inf)
        else:
            densities.append(done.target + done.jacobian)
    np.testing.assert_allclose(*densities, atol=1e-9)
    return account.body is not compiled.elaborated
