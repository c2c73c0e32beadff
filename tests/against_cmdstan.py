"""Checks stanli against CmdStan: on the examples, the library and generated statistical programs.

    O=0 python tests/against_cmdstan.py 100
    O=0 python tests/against_cmdstan.py --laplace

The two must agree, at three points, on the density up to a constant, its gradient, and each generated quantity that
draws no random number. Builds are slow, so CmdStan gets many programs side by side as one, and stanli gets each alone.
`--laplace` compares Stan's embedded Laplace approximation, which stanli lacks, with one in NumPy.
The exit status is 1 if anything disagrees.
"""

import argparse
import sys
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from support.paths import EXAMPLES
from support.statistical.cases import random_case
from support.statistical.compiled import REFUSALS, STANLI, Program

from slicstan import Model
from slicstan.engines.base import stan_data
from slicstan.engines.cmdstan_engine import CmdStanModel
from slicstan.sampling.on_cmdstan import cmdstan_model
from slicstan.stan.comments import Comments
from slicstan.stan.printer import print_stan

POINTS, TOLERANCE, PROGRAMS_IN_A_BUILD = 3, 1e-6, 36
LIBRARY_INPUTS = "data vector[6] x, y; data int[6] k, a, b; data int[5] first, second;"
LIBRARY_DATA = {
    "x": [0.0, 0.3, 0.35, 1.1, 1.9, 2.0],
    "y": [0.4, -0.2, 0.9, 1.3, 0.1, -0.7],
    "k": [0, 2, 0, 5, 1, 0],
    "a": [1, 2, 3, 1, 2, 3],
    "b": [1, 1, 1, 2, 2, 2],
    "first": [1, 2, 3, 4, 5],
    "second": [2, 3, 4, 5, 6],
}
LIBRARY_TERMS = {
    "hierarchy": [
        *("varying(6, s)", "varying_sum_to_zero(6, s)", "varying_correlated(6, [s, p]', 2) * [1, 2]'"),
        *("noncentred_normal(x, s)", "noncentred_lognormal(x, s)"),
    ],
    "time_series": ["random_walk(6, s)", "ar1(6, p, s)", "seasonal(6, 4, s)", "seasonal_fourier(x, 1.5, 2, s)"],
    "gp": ["gp_exact(x, s, p)", "gp_hilbert(x, -1, 3, 7, s, p)", "gp_hilbert_matern32(x, -1, 3, 7, s, p)"],
    "splines": ["pspline(x, 0, 2, 7, s, 3)"],
    "spatial": ["icar(6, first, second, s)", "bym2(6, first, second, s, p)"],
    "ordinal": ["monotonic(6, s, 1)", "cut_points(7, 2)"],
    "shrinkage": ["horseshoe(6, s, 2, 4)", "r2d2(6, s, 0.5, 2, 1)"],
    "factors": ["treatment_coded(6, s)", "interaction(treatment_coded(3, 2, s), a, b)"],
}
LIBRARY_DENSITIES = {
    "gp": ["y ~ gp_normal(x, x, s, p, 0.5);"],
    "counts": [
        f"k ~ {kind}_{family}(p, {mean}{', 3' * (family != 'poisson')});"
        for kind in ("zero_inflated", "hurdle")
        for family in ("poisson", "neg_binomial_2")
        for mean in ("s", "exp(s * x)")
    ],
}
LAPLACE = """
real counts(vector theta, int[] y) { return poisson_log_lpmf(y | theta); }
matrix covariance(real scale, int N) { return scale * identity_matrix(N); }
data int N; data int[N] y; real<lower=0> a ~ exponential(1); real<lower=0> b ~ exponential(1);
int[N] rows = linspaced_int_array(N, 1, N);
target += laplace_marginal(counts, (y,), 1, covariance, (a, N));
y ~ laplace_marginal_poisson_log(rows, zeros_vector(N), 1, covariance, (b, N));
vector[N] theta = laplace_latent_rng(counts, (y,), 1, covariance, (a, N));
"""


class Subject(NamedTuple):
    title: str
    program: Program
    points: np.ndarray


def subject(title, source, data, form=STANLI, disable=()):
    """None if the density is finite at too few of the points that are tried."""
    rng = np.random.default_rng(1)
    program = Program(source, data, form, disable, rng)
    points = rng.uniform(-1, 1, (50, program.dimension))
    points = points[np.isfinite(program.log_densities(points)) & ~program._engine.rows_at(points, 1)[1]][:POINTS]
    return Subject(title, program, points) if len(points) == POINTS else None


def written_subjects():
    for path in sorted(EXAMPLES.glob("*.slic")):
        data = [each for each in EXAMPLES.glob(f"{path.stem}.*") if each != path]
        yield subject(path.name, path.read_text(), data)
    # Under a Student's t, nothing is integrated out.
    uses = {module: [f"y ~ student_t(4, {term}, 1);" for term in terms] for module, terms in LIBRARY_TERMS.items()}
    for module, statements in (*uses.items(), *LIBRARY_DENSITIES.items()):
        for statement in statements:
            source = f"import {module}; {LIBRARY_INPUTS} real s ~ exponential(1); real p ~ beta(2, 2); {statement}"
            yield subject(statement, source, LIBRARY_DATA)


def generated_subjects(wanted):
    for seed in count():
        case = random_case(seed)
        network, source = case.written()
        try:
            found = subject(f"seed {seed}", source, network.data(), case.form, case.disable)
        except REFUSALS:
            continue
        if found and found.program.dimension:
            yield found
            if not (wanted := wanted - 1):
                return


def side_by_side(subjects):
    """One program with the blocks of all. The names of each start with `p` and its number."""
    blocks, data, title = {}, {}, ""
    for number, (_, program, _) in enumerate(subjects):
        compiled, prefix = program._program, f"p{number}_"
        text = print_stan(compiled.stan, {key: prefix + name for key, name in compiled.names.items()}, Comments((), ()))
        data |= {prefix + name: value for name, value in stan_data(compiled, program._inputs).items()}
        for line in text.text.splitlines():
            if line.startswith(" "):
                blocks[title].append(line)
            elif line != "}":
                blocks.setdefault(title := line.removesuffix(" {"), [])
    order = ["functions", *[title for title, _ in subjects[0].program._program.stan.blocks()]]
    return CmdStanModel("\n".join("\n".join([f"{title} {{", *blocks.get(title, []), "}"]) for title in order), data, 1)


def disagreements(subjects):
    """Also counts the numbers that were compared."""
    model, found = side_by_side(subjects), []
    start = np.hstack([each.points[0] for each in subjects])
    ends = np.cumsum([each.program.dimension for each in subjects])
    points = np.tile(start, (len(subjects) * POINTS, 1))
    for number, each in enumerate(subjects):
        points[number * POINTS : (number + 1) * POINTS, ends[number] - each.program.dimension : ends[number]] = (
            each.points
        )
    densities, gradients = model.gradients(points)
    outputs = [[each.program._engine.rows_at(each.points, seed)[0] for seed in (1, 2, 3, 4)] for each in subjects]
    outputs = [
        [{name: values[0] for name, values in each.program._engine.variables(rows[None]).items()} for rows in own]
        for each, own in zip(subjects, outputs, strict=True)
    ]
    parameters = {
        f"p{number}_{variable.stan_name}": outputs[number][0][variable.stan_name]
        for number, each in enumerate(subjects)
        for variable in each.program._program.interface.parameters
        if variable.stan_name in outputs[number][0]
    }
    generated, compared = [model.generated_quantities(parameters, POINTS, seed) for seed in (1, 2)], 0
    for number, (title, program, own) in enumerate(subjects):
        rows = slice(number * POINTS, (number + 1) * POINTS)
        density, gradient = program._engine.gradients(own)
        pairs = {
            "the density": (density - density[0], densities[rows] - densities[rows][0]),
            "the gradient": (gradient, gradients[rows, ends[number] - program.dimension : ends[number]]),
        }
        for name, values in outputs[number][0].items():
            theirs = [each.get(f"p{number}_{name}") for each in generated]
            runs = [each[name] for each in outputs[number]]
            is_real = not np.array_equal(values, np.round(values))  # Random ints can repeat themselves.
            if theirs[0] is not None and is_real and np.array_equal(*theirs) and not np.ptp(runs, axis=0).any():
                pairs[f"`{name}`"] = values, theirs[0]
        compared += sum(pair[0].size for pair in pairs.values())
        found += [f"{title}: {what}" for what, pair in pairs.items() if not np.allclose(*pair, TOLERANCE, TOLERANCE)]
    return found, compared


def laplace_disagreements():
    counts = np.array([0, 3, 1, 7])

    def approximation(variance):
        """The log marginal likelihood, and the latents' modes and standard deviations."""
        modes = np.array([optimize.brentq(lambda t, y=y: y - np.exp(t) - t / variance, -20, 20) for y in counts])
        sds = (np.exp(modes) + 1 / variance) ** -0.5
        terms = stats.poisson.logpmf(counts, np.exp(modes)) + stats.norm.logpdf(modes, 0, variance**0.5)
        return np.sum(terms - stats.norm.logpdf(0, 0, sds)), modes, sds

    def density(point):
        return sum(approximation(np.exp(each))[0] - np.exp(each) + each for each in point)

    model, points = Model(LAPLACE), np.array([[0.0, 0.5], [-1, 0.2], [0.7, -0.4]])
    engine = cmdstan_model(model._compiled, model._inputs({"y": counts}), 1)
    densities, gradients = engine.gradients(points)
    expected, slopes = (
        np.array([density(each) for each in points]),
        [optimize.approx_fprime(p, density, 1e-6) for p in points],
    )
    latents = engine.generated_quantities({"a": np.full(4000, 1.5), "b": np.ones(4000)}, 4000, 1)["theta"]
    standard = (latents - approximation(1.5)[1]) / approximation(1.5)[2]
    checks = {
        "the density": np.ptp(densities - expected) < 1e-4,
        "the gradient": np.allclose(gradients, slopes, atol=1e-3),
        "the latents": all(stats.kstest(column, "norm").pvalue > 1e-4 for column in standard.T),
    }
    return [f"Laplace: {what}" for what, holds in checks.items() if not holds]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("programs", type=int, nargs="?", default=100, help="how many to generate")
    parser.add_argument("--laplace", action="store_true")
    options = parser.parse_args()
    if options.laplace:
        found = laplace_disagreements()
    else:
        written, found = list(written_subjects()), []
        assert all(written)
        subjects = [*written, *generated_subjects(options.programs)]
        print(f"{len(written)} examples and uses of the library, and {options.programs} generated programs")
        for first in range(0, len(subjects), PROGRAMS_IN_A_BUILD):
            wrong, compared = disagreements(subjects[first : first + PROGRAMS_IN_A_BUILD])
            print(f"{compared} numbers compared, {len(wrong)} disagreements", flush=True)
            found += wrong
    print("\n".join(found) or "No disagreement.")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
