"""`factor` and `censored` are keywords in their own places, and names elsewhere, for each tool."""

from pygments import token

from slicstan import Model, from_stan
from slicstan.editor.document import Document
from slicstan.editor.features import completions, hover
from slicstan.editor.formatting import formatted
from slicstan.editor.highlighting import SlicStanLexer
from slicstan.source import Source

PROGRAM = """data int J, N;
data factor<J>[N] group;
data int[N] censored;
vector[J] factor ~ normal(0, 1);
if (N) censored[1] ~ poisson(factor[1] < 2 && J > N);
data vector[N] y ~ normal(factor[group], 1) T[0, ] censored(censored);
"""


def document(text):
    return Document(Source(text, "m.slic"), (), {})


def test_formatting():
    loose = PROGRAM.replace("factor<J>[N]", "factor < J > [N]").replace("] censored(", "]censored (")
    assert formatted(Source(loose, "m.slic")) == PROGRAM


def test_highlighting():
    found = list(SlicStanLexer().get_tokens(PROGRAM))
    assert [kind in token.Keyword for kind, word in found if word == "factor"] == [True, False, False, False]
    assert [kind in token.Keyword for kind, word in found if word == "censored"] == [False, False, True, False]


def test_hover_shows_the_type_and_the_axes():
    shown = hover(document(PROGRAM), PROGRAM.index("group"))
    assert "factor<J> group" in shown and "Its axes are `[N]`. Its values are places on `J`." in shown
    assert "true value is above" in hover(document(PROGRAM), PROGRAM.index("censored("))


def test_completion():
    def offered(text):
        return [each.label for each in completions(document(text), len(text))]

    assert offered("real y ~ normal(0, exp(1)) cen") == ["censored"]
    assert "censored" not in offered("real y ~ normal(exp(1) ")
    assert "factor" in offered("data fa")


def test_a_stan_program_may_have_these_names():
    converted = from_stan("""functions { real censored(real factor) { return 2 * factor; } }
        data { array[1] int factor; } parameters { real x; } model { target += -censored(x) * (factor[1] < 3); }""")
    assert Model(converted).log_density({"factor": [1]}, {"x": 1.5}) == -3
