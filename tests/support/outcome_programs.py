"""Generates regressions whose outcome is written in one of many ways, each with its law in SciPy.

`random_case(seed)` gives a `Case`. Its `sources` spell one model, and `fit_at` makes a fit of one of them from chosen
values of the parameters, without sampling.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special, stats

from slicstan import Model
from slicstan.data.inputs import read_inputs
from slicstan.engines.base import Settings
from slicstan.fit import Fit
from slicstan.sampling.fitting import origin_of

GROUPS = 3


@dataclass
class Family:
    """`arguments` is in terms of the predictor `MU` and the scale `s`, and `law` takes the same."""

    name: str
    arguments: str
    law: Callable
    is_count: bool = False
    is_positive: bool = False

    def call(self, left, suffix=None, at="[n]"):
        suffix = suffix or ("lpmf" if self.is_count else "lpdf")
        return f"{self.name}_{suffix}({left} | {self.arguments.replace('MU', 'mu' + at)})"

    def tilde(self, left, at="[n]"):
        return f"{left} ~ {self.name}({self.arguments.replace('MU', 'mu' + at)})"

    def log_density(self, y, mu, s):
        return self.law(mu, s).logpmf(y) if self.is_count else self.law(mu, s).logpdf(y)


ON_THE_LINE = [
    Family("normal", "MU, s", stats.norm),
    Family("logistic", "MU, s", stats.logistic),
    Family("student_t", "5, MU, s", lambda mu, s: stats.t(5, mu, s)),
]
POSITIVE = [
    Family("lognormal", "MU, s", lambda mu, s: stats.lognorm(s, 0, np.exp(mu)), is_positive=True),
    Family("weibull", "1 + s, exp(MU)", lambda mu, s: stats.weibull_min(1 + s, 0, np.exp(mu)), is_positive=True),
    Family("gamma", "1 + s, exp(-MU)", lambda mu, s: stats.gamma(1 + s, 0, np.exp(mu)), is_positive=True),
]
COUNTS = [
    Family("poisson", "exp(MU)", lambda mu, s: stats.poisson(np.exp(mu)), is_count=True),
    Family("neg_binomial_2", "exp(MU), 2 + s", lambda m, s: stats.nbinom(2 + s, 1 / (1 + np.exp(m) / (2 + s))), True),
]
ALL = [*ON_THE_LINE, *POSITIVE, *COUNTS]


@dataclass
class Likelihood:
    """One way to observe `y`. Functions take `y`, and a dict with `mu` (draws, rows) and the parameters (draws, 1)."""

    y: np.ndarray
    spellings: list[str]
    terms: Callable
    cdf: Callable
    """Of each element of a draw of `y`, given the ones before it."""
    inputs: str = ""
    data: dict = field(default_factory=dict)
    functions: str = ""
    links_rows: bool = False


def each(statements):
    return f"for (n in 1:N) {{ {statements} }}"


def ways_to_add(term):
    """For a term of row `n`."""
    return [
        each(f"target += {term};"),
        f"real total = 0; {each(f'total += {term};')} target += total;",
        f"vector[N] each_row; {each(f'each_row[n] = {term};')} target += sum(each_row);",
        each(f"real term = {term}; target += term;"),
    ]


def pick(rng, options):
    return options[rng.integers(len(options))]


def sample_of(family, rng, rows):
    return family.law(np.full(rows, 0.3), 0.8).rvs(random_state=rng)


def own_cdf(family):
    return lambda y, p: family.law(p["mu"], p["s"]).cdf(y)


def plain(rng, rows):
    family = pick(rng, ALL)
    spellings = [
        family.tilde("y", "") + ";",
        each(family.tilde("y[n]") + ";"),
        f"{family.tilde('y[1]', '[1]')}; {family.tilde('tail(y, N - 1)', '[2:N]')};",
        f"{family.tilde('reverse(y)', '[reverse(linspaced_int_array(N, 1, N))]')};",
        *ways_to_add(family.call("y[n]")),
    ]
    y = sample_of(family, rng, rows)
    return Likelihood(y, spellings, lambda y, p: family.log_density(y, p["mu"], p["s"]), own_cdf(family))


def glm(rng, rows):
    law, call, tilde = pick(
        rng,
        [
            (ON_THE_LINE[0], "normal_id_glm_lpdf({} | {}, s)", "y ~ normal(mu, s);"),
            (COUNTS[0], "poisson_log_glm_lpmf({} | {})", "y ~ poisson_log(mu);"),
            (COUNTS[1], "neg_binomial_2_log_glm_lpmf({} | {}, 2 + s)", "y ~ neg_binomial_2_log(mu, 2 + s);"),
        ],
    )
    whole = call.format("y", "to_matrix(x, N, 1), mu - b * x, [b]'")
    single = call.format("y[n]", "[[x[n]]], mu[n] - b * x[n], [b]'")
    spellings = [tilde, f"target += {whole};", each(f"target += {single};")]
    return Likelihood(
        sample_of(law, rng, rows), spellings, lambda y, p: law.log_density(y, p["mu"], p["s"]), own_cdf(law)
    )


def weighted(rng, rows):
    family, w = pick(rng, ALL), rng.uniform(0.5, 3, rows)
    own = family.call("y[n]")
    spellings = [
        *ways_to_add(f"w[n] * {own}"),
        each(f"target += {own} / (1 / w[n]);"),
        f"vector[N] each_row; {each(f'each_row[n] = {own};')} target += dot_product(w, each_row);",
        f"vector[N] each_row; {each(f'each_row[n] = {own};')} target += sum(each_row .* w);",
    ]

    def terms(y, p):
        return w * family.log_density(y, p["mu"], p["s"])

    return Likelihood(sample_of(family, rng, rows), spellings, terms, own_cdf(family), "data vector[N] w;", {"w": w})


def censored(rng, rows):
    family, is_right_only = pick(rng, ALL), rng.random() < 0.5
    side = rng.integers(0 if is_right_only else -1, 2, rows)
    seen, above, below = (family.call("y[n]", suffix) for suffix in (None, "lccdf", "lcdf"))
    spellings = [
        f"{family.tilde('y', '')} censored(side);",
        each(f"if (side[n] == 0) target += {seen}; else if (side[n] == 1) target += {above}; else target += {below};"),
        *ways_to_add(f"(side[n] == 0 ? {seen} : side[n] == 1 ? {above} : {below})"),
        each(f"if (side[n] == 0) target += {seen};")
        + each(f"if (side[n] > 0) target += {above}; if (side[n] < 0) target += {below};"),
    ]
    if is_right_only:
        spellings += [
            each(f"target += (1 - side[n]) * {seen} + side[n] * {above};"),
            each(f"target += (1 - side[n]) * ({seen} - {above}) + {above};"),
        ]

    def terms(y, p):
        law = family.law(p["mu"], p["s"])
        return np.select([side == 0, side == 1], [family.log_density(y, p["mu"], p["s"]), law.logsf(y)], law.logcdf(y))

    y = np.clip(sample_of(family, rng, rows), -2, 3)
    return Likelihood(y, spellings, terms, own_cdf(family), "data int[N] side;", {"side": side})


def truncated(rng, rows):
    family = pick(rng, ALL)
    low, high = (1, 6) if family.is_count else (0.25, 4)
    high = high if rng.random() < 0.4 else None
    edge, y = low - family.is_count, np.clip(sample_of(family, rng, rows), low, high)

    def mass(at):
        if high is None:
            return family.call(edge, "lccdf", at)
        return f"log_diff_exp({family.call(high, 'lcdf', at)}, {family.call(edge, 'lcdf', at)})"

    spellings = [
        each(f"{family.tilde('y[n]')} T[{low}, {high or ''}];"),
        *ways_to_add(f"{family.call('y[n]')} - {mass('[n]')}"),
        f"{family.tilde('y', '')}; {each('target += -' + mass('[n]') + ';')}",
        *[f"target += {family.call('y', at='')} - {mass('')};"] * (high is None),
    ]

    def share(y, p):
        law = family.law(p["mu"], p["s"])
        return law.sf(edge) - law.sf(y)

    def terms(y, p):
        return family.log_density(y, p["mu"], p["s"]) - np.log(share(high or 1e6, p))

    return Likelihood(y, spellings, terms, lambda y, p: np.maximum(share(y, p), 0) / share(high or 1e6, p))


def transformed(rng, rows):
    family = pick(rng, ON_THE_LINE[:2])
    text, jacobian, forward, log_slope = pick(
        rng,
        [
            ("log(Y)", "-log(Y)", np.log, lambda y: -np.log(y)),
            ("logit(Y)", "-log(Y) - log1m(Y)", special.logit, lambda y: -np.log(y * (1 - y))),
            ("log10(Y) / 2", "-log(Y)", lambda y: np.log10(y) / 2, lambda y: -np.log(2 * np.log(10) * y)),
            ("log(Y + 1)", "-log1p(Y)", np.log1p, lambda y: -np.log1p(y)),
        ],
    )
    whole, single = text.replace("Y", "y"), text.replace("Y", "y[n]")
    spellings = [
        f"{family.tilde(whole, '')};",
        f"{family.tilde(whole, '')}; target += {jacobian.replace('Y', 'y')};",
        f"vector[N] z = {whole}; {family.tilde('z', '')};",
        f"vector[N] z; {each(f'z[n] = {single};')} {family.tilde('z', '')};",
        f"({whole} - mu) / s ~ {family.name}(0, 1); target += -N * log(s);",
        each(f"real z = ({single} - mu[n]) / s; z ~ {family.name}(0, 1); target += -log(s);"),
        *ways_to_add(f"{family.call(single)} + {jacobian.replace('Y', 'y[n]')}"),
    ]

    def terms(y, p):
        return family.log_density(forward(y), p["mu"], p["s"]) + log_slope(y)

    return Likelihood(rng.uniform(0.1, 0.9, rows), spellings, terms, lambda y, p: own_cdf(family)(forward(y), p))


def residual(rng, rows):
    family = pick(rng, ON_THE_LINE[:2])
    noise = f"~ {family.name}(0, s);"
    spellings = [
        f"y - mu {noise}",
        f"mu - y {noise}",
        f"vector[N] e = y - mu; e {noise}",
        f"vector[N] e; {each('e[n] = y[n] - mu[n];')} e {noise}",
        each(f"real e = y[n] - mu[n]; e {noise}"),
        each(f"y[n] - b * x[n] - (mu[n] - b * x[n]) {noise}"),
    ]
    y = sample_of(family, rng, rows)
    return Likelihood(y, spellings, lambda y, p: family.log_density(y, p["mu"], p["s"]), own_cdf(family))


def moving_average(rng, rows):
    """With an autoregressive part too."""

    def errors(y, p):
        y, found = np.broadcast_to(y, p["mu"].shape), np.zeros(p["mu"].shape)
        for t in range(rows):
            before = p["share"][:, 0] * found[:, t - 1] + 0.3 * y[:, t - 1] if t else 0
            found[:, t] = y[:, t] - p["mu"][:, t] - before
        return found

    spellings = [
        """vector[N] e; e[1] = y[1] - mu[1];
        for (t in 2:N) e[t] = y[t] - mu[t] - share * e[t - 1] - 0.3 * y[t - 1]; e ~ normal(0, s);""",
        """vector[N] nu; vector[N] e; nu[1] = mu[1]; e[1] = y[1] - nu[1];
        for (t in 2:N) { nu[t] = mu[t] + 0.3 * y[t - 1] + share * e[t - 1]; e[t] = y[t] - nu[t]; } e ~ normal(0, s);""",
        """real e = y[1] - mu[1]; e ~ normal(0, s);
        for (t in 2:N) { e = y[t] - (mu[t] + 0.3 * y[t - 1] + share * e); e ~ normal(0, s); }""",
        """vector[N] e; for (t in 1:N) { if (t == 1) e[t] = y[t] - mu[t];
        else e[t] = y[t] - mu[t] - share * e[t - 1] - 0.3 * y[t - 1]; } e ~ normal(0, s);""",
        """vector[N] nu = mu; vector[N] e;
        for (t in 1:N) { if (t > 1) nu[t] += 0.3 * y[t - 1] + share * e[t - 1]; e[t] = y[t] - nu[t]; }
        target += normal_lpdf(y | nu, s);""",
        """vector[N] nu; nu[1] = mu[1];
        for (t in 2:N) nu[t] = mu[t] + 0.3 * y[t - 1] + share * (y[t - 1] - nu[t - 1]); y ~ normal(nu, s);""",
    ]
    return Likelihood(
        rng.normal(size=rows),
        spellings,
        lambda y, p: stats.norm.logpdf(errors(y, p), 0, p["s"]),
        lambda y, p: stats.norm.cdf(errors(y, p), 0, p["s"]),
        links_rows=True,
    )


def changing_variance(rng, rows):
    def law(y, p):
        e, scale = np.broadcast_to(y, p["mu"].shape) - p["mu"], np.tile(p["s"], rows)
        for t in range(1, rows):
            scale[:, t] = np.sqrt(0.2 + p["share"][:, 0] * e[:, t - 1] ** 2 + 0.3 * scale[:, t - 1] ** 2)
        return stats.norm(p["mu"], scale)

    def scales(last):
        return (
            f"vector[N] v; v[1] = s; for (t in 2:N) v[t] = sqrt(0.2 + share * square({last}) + 0.3 * square(v[t - 1]));"
        )

    spellings = [
        scales("y[t - 1] - mu[t - 1]") + "y ~ normal(mu, v);",
        "vector[N] e = y - mu;" + scales("e[t - 1]") + "e ~ normal(0, v);",
        scales("y[t - 1] - mu[t - 1]") + "(y - mu) ./ v ~ std_normal(); target += -sum(log(v));",
    ]
    y = rng.normal(size=rows)
    return Likelihood(y, spellings, lambda y, p: law(y, p).logpdf(y), lambda y, p: law(y, p).cdf(y), links_rows=True)


def mixture(rng, rows):
    family = pick(rng, ALL)
    first, second = family.call("y[n]"), family.call("y[n]").replace("mu[n]", "1.0")
    indexed = family.call("y[n]").replace("mu[n]", "centre[k]")
    setup = "vector[K] shares = [share, 1 - share]'; vector[K] centre = [mu[n], 1]';"
    spellings = [
        *ways_to_add(f"log_mix(share, {first}, {second})"),
        each(f"target += log_sum_exp(log(share) + {first}, log1m(share) + {second});"),
        each(f"target += log_sum_exp({{log(share) + {first}, log1m(share) + {second}}});"),
        each(f"target += log(share * exp({first}) + (1 - share) * exp({second}));"),
        each(
            f"vector[2] lp; lp[1] = log(share) + {first}; lp[2] = log1m(share) + {second}; target += log_sum_exp(lp);"
        ),
        each(f"{setup} vector[K] lp = log(shares); for (k in 1:K) lp[k] += {indexed}; target += log_sum_exp(lp);"),
        each(f"{setup} vector[K] lp; for (k in 1:K) lp[k] = {indexed}; target += log_mix(shares, lp);"),
    ]

    def terms(y, p):
        parts = [family.log_density(y, mu, p["s"]) for mu in (p["mu"], 1)]
        return np.logaddexp(np.log(p["share"]) + parts[0], np.log1p(-p["share"]) + parts[1])

    def cdf(y, p):
        return p["share"] * own_cdf(family)(y, p) + (1 - p["share"]) * family.law(1, p["s"]).cdf(y)

    return Likelihood(sample_of(family, rng, rows), spellings, terms, cdf, "data int K;", {"K": 2})


def hurdle(rng, rows):
    family = pick(rng, [*POSITIVE, *COUNTS])
    cut = " T[1, ]" * family.is_count
    own = family.call("y[n]") + f" - {family.call(0, 'lccdf')}" * family.is_count
    spellings = [
        each(f"if (y[n] == 0) 1 ~ bernoulli(share); else {{ 0 ~ bernoulli(share); {family.tilde('y[n]')}{cut}; }}"),
        each(f"int is_over = y[n] > 0; is_over ~ bernoulli(1 - share); if (is_over) {family.tilde('y[n]')}{cut};"),
        f"int[N] is_zero; {each('is_zero[n] = y[n] == 0;')} is_zero ~ bernoulli(share);"
        + each(f"if (y[n] > 0) target += {own};"),
        *ways_to_add(f"(y[n] == 0 ? log(share) : log1m(share) + {own})"),
        each("y[n] ~ hurdle(mu[n], s, share);"),
    ]
    kind, suffix = ("int", "lpmf") if family.is_count else ("real", "lpdf")
    inner = own.replace("y[n]", "v").replace("mu[n]", "m")
    functions = f"""real hurdle_{suffix}({kind} v, real m, real s, real zero) {{
      if (v == 0) return bernoulli_lpmf(1 | zero); else return bernoulli_lpmf(0 | zero) + {inner}; }}"""

    def terms(y, p):
        with np.errstate(all="ignore"):
            rest = family.log_density(y, p["mu"], p["s"]) - family.law(p["mu"], p["s"]).logsf(0)
        return np.where(y == 0, np.log(p["share"]), np.log1p(-p["share"]) + rest)

    def cdf(y, p):
        law = family.law(p["mu"], p["s"])
        return (y >= 0) * (1 - (1 - p["share"]) * law.sf(y) / law.sf(0))

    y = sample_of(family, rng, rows) * (rng.random(rows) < 0.6)
    return Likelihood(y, spellings, terms, cdf, functions=functions)


def zero_inflated(rng, rows):
    family = pick(rng, COUNTS)
    own, zero = f"log1m(share) + {family.call('y[n]')}", f"log1m(share) + {family.call(0)}"
    spellings = [
        each(f"if (y[n] == 0) target += log_sum_exp(log(share), {own}); else target += {own};"),
        each(f"if (y[n]) target += {own}; else target += log_mix(share, 0, {family.call(0)});"),
        each(
            f"if (y[n] < 1) target += log_sum_exp(log(share), {zero});"
            f"else {{ 0 ~ bernoulli(share); {family.tilde('y[n]')}; }}"
        ),
        each("target += inflated_lpmf(y[n] | mu[n], s, share);"),
    ]
    inner = own.replace("y[n]", "v").replace("mu[n]", "m")
    functions = f"""real inflated_lpmf(int v, real m, real s, real share) {{
      if (v == 0) return log_sum_exp(log(share), {inner}); return {inner}; }}"""

    def terms(y, p):
        return np.log((y == 0) * p["share"] + (1 - p["share"]) * family.law(p["mu"], p["s"]).pmf(y))

    def cdf(y, p):
        return (y >= 0) * p["share"] + (1 - p["share"]) * own_cdf(family)(y, p)

    y = sample_of(family, rng, rows) * (rng.random(rows) < 0.6)
    return Likelihood(y, spellings, terms, cdf, functions=functions)


KINDS = [
    plain,
    weighted,
    censored,
    truncated,
    transformed,
    residual,
    moving_average,
    changing_variance,
    mixture,
    hurdle,
    zero_inflated,
    glm,
]
PRIORS = [
    "a ~ normal(0, 0.5); b ~ normal(0, 0.3); s ~ gamma(8, 10); share ~ beta(4, 6);",
    """real lprior = normal_lpdf(a | 0, 0.5); lprior += normal_lpdf(b | 0, 0.3) + gamma_lpdf(s | 8, 10);
    target += lprior; target += beta_lpdf(share | 4, 6);""",
]


@dataclass
class Case:
    kind: str
    sources: list[str]
    data: dict
    likelihood: Likelihood
    has_groups: bool

    def parameters(self, rng, draws):
        """From the prior."""
        values = {"a": rng.normal(0, 0.5, draws), "b": rng.normal(0, 0.3, draws)}
        values |= {"s": rng.gamma(8, 0.1, draws), "share": rng.beta(4, 6, draws)}
        return values | ({"u": rng.normal(0, 0.3, (draws, GROUPS))} if self.has_groups else {})

    def prior(self, values):
        terms = stats.norm.logpdf(values["a"], 0, 0.5) + stats.norm.logpdf(values["b"], 0, 0.3)
        terms += stats.gamma.logpdf(values["s"], 8, 0, 0.1) + stats.beta.logpdf(values["share"], 4, 6)
        return terms + (stats.norm.logpdf(values["u"], 0, 0.3).sum(axis=1) if self.has_groups else 0)

    def given(self, values):
        """What the functions of `likelihood` take."""
        known = {name: np.asarray(values[name])[:, None] for name in ("a", "b", "s", "share")}
        effects = np.asarray(values["u"])[:, self.data["g"] - 1] if self.has_groups else 0
        return known | {"mu": known["a"] + known["b"] * self.data["x"] + effects}

    def ranks(self, drawn, values, rng):
        """Uniform, if the draws of `y` have their law. A single value spreads over its probability."""
        given, step = self.given(values), 1 if drawn.dtype.kind == "i" else 0
        high = self.likelihood.cdf(drawn, given)
        low = self.likelihood.cdf(drawn - 1, given) if step else np.where(drawn == 0, 0, high)
        return low + rng.random(drawn.shape) * (high - low)


def random_case(seed):
    rng = np.random.default_rng(seed)
    kind, rows, has_groups = KINDS[seed % len(KINDS)], int(rng.integers(3, 7)), bool(rng.random() < 0.4)
    likelihood = kind(rng, rows)
    is_count = likelihood.y.dtype.kind == "i"
    data = {"N": rows, "x": rng.normal(size=rows), "y": likelihood.y, "prior_only": 0, **likelihood.data}
    head = f"data int N; data vector[N] x; data {'int' if is_count else 'vector'}[N] y; data int prior_only;"
    head += f"{likelihood.inputs}\nreal a; real b; real<lower=0> s; real<lower=0, upper=1> share;\n"
    if has_groups:
        data |= {"J": GROUPS, "g": rng.integers(1, GROUPS + 1, rows)}
        head += "data int J; data int<lower=1, upper=J>[N] g; vector[J] u ~ normal(0, 0.3);\n"
    predictors = [
        f"vector[N] mu = a + b * x{' + u[g]' * has_groups};",
        f"vector[N] mu = rep_vector(a, N); {each('mu[n] += b * x[n]' + ' + u[g[n]]' * has_groups + ';')}",
    ]
    sources = []
    for spelling in rng.permutation(likelihood.spellings):
        body = pick(rng, ["{}", "{}", "{{ {} }}", "if (!prior_only) {{ {} }}"]).format(
            f"{pick(rng, predictors)}\n{spelling}"
        )
        functions = likelihood.functions if "hurdle" in spelling or "inflated" in spelling else ""
        sources.append(f"{functions}\n{head}{pick(rng, PRIORS)}\n{body}")
    return Case(kind.__name__, sources, data, likelihood, has_groups)


def fit_at(model, data, values):
    """A fit of one chain whose draws are the given values. `model` is a `Model`, or its source."""
    compiled = (Model(model) if isinstance(model, str) else model)._compiled
    origin = origin_of(compiled, compiled, read_inputs(compiled, data), Settings(1))
    outputs = {name: np.asarray(draws)[None] for name, draws in values.items()}
    return Fit(outputs, {"divergent__": np.zeros(next(iter(outputs.values())).shape[:2])}, 1, origin)
