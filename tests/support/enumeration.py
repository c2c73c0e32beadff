"""Brute force over the states of a program's integer parameters, to compare with what the compiler made of them."""

from collections import defaultdict

import numpy as np
from scipy.special import logsumexp

from slicstan.semantics.faults import Rejection
from slicstan.semantics.runs import Given, run
from slicstan.syntax.names import stem
from slicstan.syntax.statements import Role


class Script:
    """Makes each choice of a run in turn, so that repeated runs visit every leaf of the tree of choices."""

    def __init__(self):
        self.path, self.depth, self.log_weight = [], 0, 0.0

    def choose(self, count):
        if self.depth == len(self.path):
            self.path.append([0, count])
        self.depth += 1
        return self.path[self.depth - 1][0]

    def advance(self):
        while self.path and self.path[-1][0] + 1 >= self.path[-1][1]:
            self.path.pop()
        self.depth, self.log_weight = 0, 0.0
        if self.path:
            self.path[-1][0] += 1
        return bool(self.path)

    def multinomial(self, trials, probabilities):
        """Stands in for NumPy's generator in `categorical_rng`."""
        possible = np.flatnonzero(probabilities > 0)
        chosen = possible[self.choose(len(possible))]
        self.log_weight += np.log(probabilities[chosen])
        return np.eye(len(probabilities))[chosen]


class Enumerating(Given):
    """Takes the integers from the script, within `states`, and the other parameters from `point`."""

    def __init__(self, data, point, names, states, script):
        super().__init__(data, point, names)
        self.states, self.script, self.chosen = states, script, defaultdict(list)

    def __call__(self, request):
        if request.decl.role == Role.INPUT or request.decl.spec.type.kind != "int":
            return super().__call__(request)
        name = self._names.get((request.calls, request.decl.name), stem(request.decl.name))
        options = self.states[name]
        values = [options[self.script.choose(len(options))] for _ in range(int(np.prod(request.shape)))]
        self.chosen[name] += values
        return np.array(values, dtype=int).reshape(request.shape)


def brute_force(compiled, data, point, states):
    """The log density of each possible assignment of the integers."""
    script, found = Script(), {}
    while True:
        given = Enumerating(data, point, compiled.context.public_names, states, script)
        try:
            target = run(compiled.checked.functions, [compiled.checked.body], given).target
            if target > -np.inf:
                found[tuple(tuple(given.chosen[name]) for name in states)] = target
        except Rejection:
            pass
        if not script.advance():
            return found


def as_compiled(compiled, data, point, states):
    """The Stan program's log density, and the exact law of the integers that its generated quantities draw."""
    script, law = Script(), defaultdict(float)
    *model, reported = [body for _, body in compiled.stan.blocks()]
    if not compiled.stan.generated_quantities:
        model, reported = [*model, reported], ()
    done = run(compiled.stan.functions, model, Given(data, point, {}), lambda call, args: script)
    outputs = {variable.name: variable.decl.name for variable in compiled.interface.outputs}
    while done.target > -np.inf:
        done.run(reported)
        law[tuple(tuple(np.ravel(done.state[outputs[name]]).tolist()) for name in states)] += np.exp(script.log_weight)
        if not script.advance():
            break
    return done.target, law


def assert_summed_exactly(compiled, data, point, states):
    """Gives the marginal log density."""
    joint = brute_force(compiled, data, point, states)
    expected = logsumexp(list(joint.values())) if joint else -np.inf
    target, law = as_compiled(compiled, data, point, states)
    np.testing.assert_allclose(target, expected, rtol=1e-9, atol=1e-9)
    for assignment in joint.keys() | law.keys():
        share = np.exp(joint.get(assignment, -np.inf) - expected)
        np.testing.assert_allclose(law.get(assignment, 0.0), share, atol=1e-9, err_msg=str(assignment))
    return expected
