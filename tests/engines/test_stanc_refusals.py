"""What a user is told when PyStan's stanc refuses a program. The reports are those of stanc 2.35 and 2.39."""

import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

from slicstan import SlicStanError
from slicstan.engines import pystan_engine
from slicstan.engines.base import Settings
from slicstan.engines.stanc_refusals import TARGET_VERSION, refusal
from slicstan.pipeline import Options, compile_source
from slicstan.source import Source
from slicstan.types.signatures import TABLE

SYNTAX = "Syntax error in 'model.stan', line {}, column 2 to column 20, parsing error:"
SEMANTIC = "Semantic error in 'model.stan', line {}, column 2 to column 20:"
EXCERPT = "   ----------\n     1:  parameters {\n           ^\n   ----------\n"
# The source, words on the line of Stan that is cited, stanc's heading and reason, and what is needed.
TOO_NEW = {
    "the type `sum_to_zero_vector`": (
        "import hierarchy;\nvector[3] a = varying_sum_to_zero(3, 1); 1 ~ normal(a[1], 1);",
        *("sum_to_zero_vector[", SYNTAX, 'Expected top-level variable declaration or "}".', "2.36"),
    ),
    "the type `sum_to_zero_matrix`": (
        "// Not a row_stochastic_matrix.\nsum_to_zero_matrix[2, 2] a;\nto_vector(a) ~ normal(0, 1);",
        *("sum_to_zero_matrix[", SYNTAX, 'Expected top-level variable declaration or "}".', "2.37"),
    ),
    "`yule_simon`": (
        "real a ~ exponential(1);\n2 ~ yule_simon(a);",
        *(
            "yule_simon",
            SEMANTIC,
            "No function 'yule_simon_lpdf' was found when looking for distribution 'yule_simon'.",
        ),
        "2.39",
    ),
    "`hypergeometric_1F0`": (
        "real a ~ beta(2, 2);\ntarget += hypergeometric_1F0(1, a);",
        *("1F0", SEMANTIC, "A returning function was expected but an undeclared identifier 'hypergeometric_1F0' was"),
        "2.37",
    ),
    "this form of `wiener`": (
        "real a ~ exponential(1);\n2 ~ wiener(a, 1, 0.5, 1, 1, 0.01);",
        *("wiener", SEMANTIC, "Ill-typed arguments supplied to function 'wiener':\n(int, real)", "2.38"),
    ),
}


def listing_of(source):
    return compile_source(Source(source), Options(optimize=False)).listing


def refused(version, source, cited, heading, reason):
    listing = listing_of(source)
    line = next(number for number, text in enumerate(listing.text.splitlines(), 1) if cited in text)
    report = f"Warning in 'model.stan', line 1, column 2: Careful.\n{heading.format(line)}\n{EXCERPT}\n{reason}\n"
    return refusal("pystan", listing.text, listing.origins, f"stanc3 v{version}.0 (Unix)\n", report)


@pytest.mark.parametrize("feature", TOO_NEW)
def test_a_feature_that_is_too_new_is_named_at_the_users_line(feature):
    *case, needed = TOO_NEW[feature]
    error = refused("2.35", *case)
    assert error.cause == f"PyStan has Stan 2.35, but {feature} needs Stan {needed} or later."
    assert (error.span.source.name, error.line) == ("<model>", 2)
    assert "Python 3.12" in error.hint


@pytest.mark.parametrize(("version", "is_old"), [("2.36", True), ("2.39", False)])
def test_any_other_refusal_keeps_the_words_of_stanc(version, is_old):
    source = "sum_to_zero_vector[2] a;\ntarget += tanh(a[1]);"
    error = refused(version, source, "tanh", SEMANTIC, "Ill-typed arguments supplied to function 'tanh':\n(int)")
    assert (error.cause, error.line) == (f"PyStan's Stan {version} refuses this statement.", 2)
    assert "  it says: Ill-typed arguments supplied to function 'tanh':\n  (int)\n  help:" in str(error)
    assert ("--upgrade" in error.hint) == is_old


def test_a_crash_of_stanc_has_no_line():
    listing = listing_of("real a ~ normal(0, 1);")
    error = refusal("pystan", listing.text, listing.origins, "", "Fatal error: out of memory\n")
    assert error.line is None and "it says: Fatal error: out of memory" in str(error)


def test_the_target_is_the_release_that_the_signatures_come_from():
    assert "stanc3 v{}.{}.".format(*TARGET_VERSION) in TABLE.read_text(encoding="ascii").partition("\n")[0]


@pytest.mark.skipif(not pystan_engine.is_installed(), reason="PyStan is not installed.")
@pytest.mark.parametrize("feature", TOO_NEW)
def test_the_installed_stanc_is_understood(feature):
    stanc = Path(find_spec("httpstan").origin).with_name("stanc")
    if b"v2.35" not in subprocess.check_output([stanc, "--version"]):
        pytest.skip("This PyStan has a later Stan.")
    listing = listing_of(TOO_NEW[feature][0])
    with pytest.raises(SlicStanError, match=f"but {feature} needs Stan {TOO_NEW[feature][-1]}") as raised:
        pystan_engine.PyStanModel(listing.text, {}, 1, listing.origins).sample(Settings(1))
    assert raised.value.line == 2
