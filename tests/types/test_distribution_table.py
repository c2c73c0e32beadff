"""The table of distributions, against Stan's signatures and against the densities themselves."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

import slicstan
from slicstan.semantics.distributions import implementation, in_scipy
from slicstan.types.distributions import DISTRIBUTIONS, Argument, in_general_form
from slicstan.types.distributions.table import TABLE
from slicstan.types.signatures import DENSITY_SUFFIXES, builtin_names, overloads

WITHOUT_RECORD = {"gaussian_dlm_obs", "lkj_cov", "multi_gp", "multi_gp_cholesky"}
VALUES = {"trials": 5, "successes": 6, "failures": 7, "lower": 1, "upper": 4}


def having(test):
    return pytest.mark.parametrize("facts", [each for each in TABLE if test(each)], ids=lambda each: each.name)


def arguments(facts):
    return [VALUES.get(name, 0.3 + 0.2 * at) for at, name in enumerate(facts.parameters)]


def log_density(name, *args):
    return implementation(DISTRIBUTIONS[name].density, None)(*args)


def test_each_density_of_stan_has_one_record():
    names = {name[:-5] for name in builtin_names() if name.endswith(DENSITY_SUFFIXES) and overloads(name)}
    assert sorted(each.name for each in TABLE) == sorted(names - WITHOUT_RECORD)


@having(lambda facts: True)
def test_the_arguments_are_those_of_the_signatures(facts):
    signatures = overloads(facts.density)
    assert min(map(len, signatures)) == len(facts.domains)
    least = tuple(min(kind.axes for kind in kinds) for kinds in zip(*signatures, strict=False))
    assert facts.glm or least == (facts.axes or (0,) * len(least))
    assert bool(facts.glm) == facts.name.endswith("_glm")
    assert facts.glm or len(facts.parameters) <= 3 or f"{facts.name}_rng" not in builtin_names()  # For `a`, `b`, `c`.
    assert implementation(facts.density, None) or facts.name == "wiener"


@having(lambda facts: facts.scipy and not facts.is_circular)
def test_the_support_is_that_of_scipy(facts):
    args = arguments(facts)
    law, *parameters = in_scipy(facts.name, args)
    lower, upper = (args[end.position - 1] if isinstance(end, Argument) else end for end in facts.support[:2])
    assert law.support(*parameters) == (-np.inf if lower is None else lower, np.inf if upper is None else upper)


@having(lambda facts: facts.scipy and not facts.is_discrete and not facts.is_circular)
def test_symmetry_location_and_scale(facts):
    args = arguments(facts)
    centre = args[facts.position("location") - 1] if facts.position("location") else 0
    left, right = (log_density(facts.name, centre + step, *args) for step in (-1.3, 1.3))
    assert (np.isfinite(left) and np.isclose(left, right)) == facts.is_symmetric
    if facts.is_location_scale:
        assert right == pytest.approx(log_density(facts.name, 1.3 / args[-1], *args[:-2], 0, 1) - np.log(args[-1]))


@having(lambda facts: facts.special_case)
def test_a_special_case_has_the_density_of_its_general_form(facts):
    args = [1, *arguments(facts)]
    general, spelt_out = in_general_form(facts.name, args, int)
    assert general != facts.name
    assert log_density(facts.name, *args) == pytest.approx(log_density(general, *spelt_out))


# By file name, how many distributions its lists may name. A fact about a distribution belongs in its record.
LISTS = {
    "distributions.py": 4,  # The interpreter's own formulas, where SciPy loses digits.
    "joint_distributions.py": 19,  # Its code for those of vectors and matrices.
    "expression_checker.py": 5,  # What other libraries call them.
    "laplace.py": 3,  # Parts of the names of Stan's Laplace functions.
    "counts.py": 6,  # The conjugate pairs, each of which has its own algebra.
    "builtin_calls.py": 3,  # A fault in Stan's Poisson densities.
    "lacking_functions.py": 31,  # The generators that stanli lacks.
    "candidates.py": 6,  # The spellings of a normal density, which can be integrated out.
    "normals.py": 5,  # The quadratic form of each.
    "formulas.py": 18,  # The algebra of each likelihood that is compiled for the data.
    "integrals.py": 8,  # SciPy's names.
    "laws.py": 3,  # The spellings of a joint normal.
}


def listed_families(path):
    """Those that a file names in any literal that has three or more of them."""
    name = re.compile(rf"\b({'|'.join(DISTRIBUTIONS)})(?:_lpdf|_lpmf|_l?c?cdf|_rng)?\b(?!\()")
    tree, found = ast.parse(path.read_text(encoding="utf-8")), set()
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, (ast.Constant, ast.Tuple, ast.List, ast.Set, ast.Dict)) and node not in docstrings:
            texts = [part.value for part in ast.walk(node) if isinstance(part, ast.Constant)]
            families = set(name.findall(" ".join(map(str, texts))))
            found |= families if len(families) >= 3 else set()
    return found


def test_no_list_of_distributions_grows_outside_the_table():
    package = Path(slicstan.__file__).parent
    paths = [path for path in package.rglob("*.py") if path.parent.name != "distributions"]
    found = {path.relative_to(package): listed_families(path) for path in paths}
    assert {str(path): names for path, names in found.items() if len(names) > LISTS.get(path.name, 0)} == {}


def test_a_list_of_distributions_is_noticed(tmp_path):
    (path := tmp_path / "module.py").write_text('A = "normal cauchy gumbel".split()\nB = ("beta_rng", "gamma_rng")')
    assert listed_families(path) == {"normal", "cauchy", "gumbel"}
