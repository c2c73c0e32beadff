"""Which spellings of a model each pass acts on. `tests/spellings.txt` records the answer."""

from typing import NamedTuple

from support.paths import ROOT
from support.statistical import models
from support.statistical.cases import Case, Refused
from support.statistical.compiled import ANY_DATA, STANLI
from support.statistical.spellings import SPELLINGS

RECORD = ROOT / "tests" / "spellings.txt"
VERDICTS = ("refused", "no", "yes")
"""From worst to best."""
_HEADING = """\
# Whether a pass acts on each spelling of a model. An entry may only go from `refused` to `no` to `yes`.
# `python tests/long_run.py --spellings` records improvements. tests/support/statistical/spellings.py has the spellings.
# `vectorising` and `loop-invariants` have no work in a vector statement.
"""


class Trial(NamedTuple):
    """A model, and the passes that should act on it, each with the variable that it should act on."""

    model: object
    expected: str
    form: str = ANY_DATA
    disable: tuple[str, ...] = ()
    prefers_loops: bool = False

    def verdicts(self):
        """For each pass and variable, a verdict on each spelling. Each program is checked against the oracle."""
        found = [self._acts(spelling) for spelling in SPELLINGS]
        rows = {}
        for name, _, variable in (each.partition(" ") for each in self.expected.split(", ")):
            act = name, variable or None
            row = ["refused" if acts is None else "yes" if act in acts else "no" for acts in found]
            rows[name, self.model.__name__, variable or "-"] = row
        return rows

    def _acts(self, spelling):
        try:
            return Case(self.model, 0, spelling, self.form, self.disable, self.prefers_loops, variation=0).check()
        except Refused:
            return None


TRIALS = (
    Trial(models.varying_intercepts, "gaussian-latents u, gaussian-latents b, forward-sampling u_new"),
    Trial(models.varying_slopes, "gaussian-latents u, bounds tau", STANLI),
    Trial(models.count_hierarchy, "hierarchical-centring u, non-centring u_level", STANLI),
    Trial(models.positive_hierarchy, "non-centring u, bounds u"),
    Trial(models.random_walk, "non-centring level"),
    Trial(models.robust_priors, "sufficient-statistics"),
    Trial(models.count_regression, "preconditioning b, fusing"),
    Trial(models.growth_curve, "vectorising, reported-parts curve", prefers_loops=True),
    Trial(
        models.growth_curve,
        "loop-invariants, data-hoisting, shared-subexpressions",
        disable=("vectorising",),
        prefers_loops=True,
    ),
    Trial(models.ordinal_regression, "distinct-rows", STANLI),
    Trial(models.proportions, "beta-binomial p"),
    Trial(models.rates, "gamma-poisson rate"),
    Trial(models.mixture, "summing-out z"),
    Trial(models.hidden_markov, "summing-out z"),
    Trial(models.change_point, "change-points"),
    Trial(models.missing_covariates, "imputation x, imputation treated"),
    Trial(models.missing_outcomes, "imputation y, forward-sampling y_missing, padding", STANLI),
    Trial(models.truncation, "forward-sampling y_new"),
    Trial(models.user_densities, "forward-sampling y_new, gaussian-latents b"),
    Trial(models.undeclared_bounds, "bounds inner, bounds sigma, bounds p"),
)


def recorded():
    rows = [line.split() for line in RECORD.read_text().splitlines() if not line.startswith("#")][1:]
    return {tuple(row[:3]): row[3:] for row in rows}


def losses(rows):
    """The entries that are worse than the record."""
    before = recorded()
    return [
        (*key, spelling)
        for key, row in rows.items()
        for spelling, old, new in zip(SPELLINGS, before.get(key, ()), row, strict=False)
        if VERDICTS.index(new) < VERDICTS.index(old)
    ]


def as_text(rows):
    lines = [("pass", "model", "variable", *SPELLINGS), *[(*key, *rows[key]) for key in sorted(rows)]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return _HEADING + "".join("  ".join(map(str.ljust, line, widths)).rstrip() + "\n" for line in lines)
