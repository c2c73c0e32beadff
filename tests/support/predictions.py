"""Generates regressions with summaries, groups, series and Gaussian processes, and checks what they predict.

Rows stand alone: unless the model links them, any of the fit's rows, in any order, get the means that the reference
interpreter gives them in the fit. Predicting is imputing: new rows get the distribution that they have in NumPy as rows
after the fit's, with the summaries held.
"""

from functools import cached_property

import numpy as np
from scipy import stats

from slicstan.sampling.fitting import recompiled
from slicstan.semantics.interpreter import Interpreter
from slicstan.semantics.runs import Given
from slicstan.syntax.names import stem
from support.chosen_fits import fit_at

DRAWS, GROUPS = 40, 3
HEADER = """data int N; data int J; data int<lower=1, upper=J>[N] g; data vector[N] x; data vector[N] w;
data vector[J] u; data vector[N] y;"""
CENTRES = {
    "mean(x)": np.mean,
    "min(x)": np.min,
    "(sum(x) / N)": np.mean,
    "quantile(x, 0.5)": np.median,
    "sort_asc(x)[2]": lambda x: np.sort(x)[1],
    "x[N]": lambda x: x[-1],
    "average(x)": np.mean,
}
SCALES = {
    "sd(x)": lambda x: x.std(ddof=1),
    "(max(x) - min(x))": np.ptp,
    "sqrt(N - 1)": lambda x: np.sqrt(len(x) - 1),
    "norm2(x - mean(x))": lambda x: np.linalg.norm(x - x.mean()),
    "2": lambda x: 2,
}
AVERAGE = "real average(vector v) { real total = 0; for (i in 1:size(v)) total += v[i]; return total / size(v); }"


class Case:
    """Each part declares a vector over the rows, and has a function for its values on old and new rows."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.size = size = int(rng.integers(5, 8))
        self.old = {"g": rng.permutation(np.arange(size) % GROUPS + 1), "u": rng.normal(size=GROUPS)}
        self.old |= {name: rng.normal(size=size) for name in ("x", "w", "y")}
        self.values, self.shocks, self.drawn = {}, [], {}
        self.mode = self.pick("subset", "new", "new", "longer")
        plain = [self.scaled, self.columns, self.effects, self.within]
        others = [self.noise, self.walk, self.lagged, self.process] * (self.mode != "subset")
        self.kinds = [(plain + others)[at] for at in rng.choice(len(plain + others), 2, replace=False)]
        self.parts = [kind(f"p{at}") for at, kind in enumerate(self.kinds)]
        outcome = self.pick("y ~ normal(mu, 0.7);", "for (n in 1:N) target += normal_lpdf(y[n] | mu[n], 0.7);")
        texts = [text for text, _ in self.parts]
        total = "real zero ~ normal(0, 1); vector[N] mu = zero + p0 + p1;"
        self.source = "\n".join([AVERAGE, HEADER, *texts, total, outcome])
        self.values["zero"] = 0.0
        self.is_scored = rng.random() < 0.25 and {*self.kinds} <= {self.scaled, self.columns, self.within, self.lagged}

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def each_row(self, name, formula):
        """`@` stands for the row."""
        in_a_loop = f"vector[N] {name}; for (n in 1:N) {name}[n] = {formula.replace('@', '[n]')};"
        return self.pick(in_a_loop, f"vector[N] {name} = {formula.replace('@', '')};")

    def latent(self, name, *shape):
        """Gives a function for all its elements in each draw, the fit's first."""
        self.values[name] = old = self.rng.normal(size=shape)

        def whole():
            new = self.drawn[name]
            if self.mode == "longer" or shape[0] == GROUPS:
                np.testing.assert_allclose(new[:, : len(old)], np.broadcast_to(old, (DRAWS, *shape)))
                return new
            return np.concatenate([np.broadcast_to(old, (DRAWS, *shape)), new], axis=1)

        return whole

    def scaled(self, name):
        centre, scale, x = self.pick(*CENTRES), self.pick(*SCALES), self.old["x"]
        text = self.pick(
            self.each_row(name, f"(x@ - {centre}) / {scale}"),
            f"real {name}_m = {centre}; real {name}_s = {scale};" + self.each_row(name, f"(x@ - {name}_m) / {name}_s"),
            f"vector[N] {name} = x; {name} -= {centre}; if (N > 1) {name} /= {scale};",
            f"""vector {name}_of(vector x) {{ int N = size(x); return (x - {centre}) / {scale}; }}
            vector[N] {name} = {name}_of(x);""",
        )
        return text, lambda rows: (rows["x"] - CENTRES[centre](x)) / SCALES[scale](x)

    def columns(self, name):
        self.values[f"{name}_b"] = b = self.rng.normal(size=2)
        centring = self.pick(
            "for (k in 1:2) C[:, k] = X[:, k] - mean(X[:, k]);",
            "for (n in 1:N) for (k in 1:2) C[n, k] = X[n, k] - mean(col(X, k));",
            "row_vector[2] m = [0, 0]; for (n in 1:N) m += X[n]; C = X - rep_matrix(m / N, N);",
            "C = X - rep_matrix(ones_row_vector(N) * X / N, N);",
        )
        text = f"""vector[2] {name}_b ~ normal(0, 1); vector[N] {name};
        {{ matrix[N, 2] X = append_col(x, w); matrix[N, 2] C; {centring} {name} = C * {name}_b; }}"""
        return text, lambda rows: sum(slope * (rows[c] - self.old[c].mean()) for slope, c in zip(b, "xw", strict=True))

    def effects(self, name):
        is_centred, own = self.pick(True, False), self.latent(f"{name}_a", GROUPS)
        if is_centred:
            text = f"vector[J] {name}_a; for (j in 1:J) {name}_a[j] ~ normal(u[j] - mean(u), 2);"
            text += f"vector[J] {name}_e = {name}_a;"
        else:
            text = f"vector[J] {name}_a ~ std_normal(); vector[J] {name}_e = u - mean(u) + 2 * {name}_a;"

        def values(rows):
            centre = rows["u"] - self.old["u"].mean()
            effects = own() if is_centred else centre + 2 * own()
            self.shocks.append(((effects - centre) / 2)[:, GROUPS:])
            return effects[:, rows["g"] - 1]

        return text + self.each_row(name, f"{name}_e[g@]"), values

    def within(self, name):
        means = self.pick(
            """m = zeros_vector(J); int[J] c = zeros_int_array(J); for (n in 1:N) { m[g[n]] += w[n]; c[g[n]] += 1; }
            m ./= to_vector(c);""",
            """for (j in 1:J) { real t = 0; real c = 0;
            for (n in 1:N) if (j == g[n]) { t += w[n]; c += 1; } m[j] = t / c; }""",
        )

        def values(rows):
            is_fitted, groups = np.arange(len(rows["g"])) < self.size, rows["g"]
            return rows["w"] - [rows["w"][(groups == j) & (is_fitted | (j > GROUPS))].mean() for j in groups]

        return f"vector[N] {name}; {{ vector[J] m; {means} {self.each_row('d', 'w@ - m[g@]')} {name} = d; }}", values

    def noise(self, name):
        own = self.latent(name, self.size)

        def values(rows):
            self.shocks.append((own() - rows["x"] + self.old["x"].mean())[:, self.size :])
            return own()

        return f"vector[N] {name} ~ normal(x - mean(x), 1);", values

    def walk(self, name):
        is_centred, own = self.pick(True, False), self.latent(f"{name}_z", self.size)
        z = f"{name}_z"
        if is_centred:
            steps = self.pick(
                f"for (t in 2:N) {z}[t] ~ normal({z}[t - 1], 1);", f"{z}[2:] ~ normal(head({z}, N - 1), 1);"
            )
            text = f"vector[N] {z}; {z}[1] ~ normal(0, 1); {steps} vector[N] {name} = {z};"
        else:
            text = f"vector[N] {z} ~ std_normal(); vector[N] {name};" + self.pick(
                f"{name} = cumulative_sum({z});",
                f"{name}[1] = {z}[1]; for (t in 1:N - 1) {name}[t + 1] = {name}[t] + {z}[t + 1];",
                f"{{ real level = 0; for (t in 1:N) {{ level += {z}[t]; {name}[t] = level; }} }}",
                f"for (t in 1:N) {name}[t] = sum({z}[1:t]);",
                f"for (t in 1:N) {{ {name}[t] = 0; for (s in 1:t) {name}[t] += {z}[s]; }}",
            )

        def values(rows):
            levels = own() if is_centred else own().cumsum(axis=1)
            self.shocks.append(np.diff(levels)[:, self.size - 1 :])
            return levels

        return text, values

    def lagged(self, name):
        text = self.pick(
            f"vector[N] {name} = append_row(0, head(w, N - 1)) + linspaced_vector(N, 1, N) / N;",
            f"vector[N] {name}; for (t in 1:N) {name}[t] = (t > 1 ? w[t - 1] : 0) + 1.0 * t / N;",
        )
        return text, lambda rows: np.r_[0, rows["w"][:-1]] + np.arange(1, len(rows["w"]) + 1) / self.size

    def process(self, name):
        is_centred, own = self.pick(True, False), self.latent(f"{name}_f", self.size)
        text = f"matrix[N, N] {name}_K;" + self.pick(
            f"{name}_K = add_diag(gp_exp_quad_cov(to_array_1d(w / sd(w)), 1.0, 1.0), 0.1);",
            f"for (i in 1:N) for (k in 1:N)"
            f" {name}_K[i, k] = exp(-square(w[i] - w[k]) / variance(w) / 2) + 0.1 * (i == k);",
        )
        prior = f"multi_normal(zeros_vector(N), {name}_K)" if is_centred else "std_normal()"
        factor = "" if is_centred else f"cholesky_decompose({name}_K) *"

        def values(rows):
            points = rows["w"] / self.old["w"].std(ddof=1)
            root = np.linalg.cholesky(np.exp(-((points[:, None] - points) ** 2) / 2) + 0.1 * np.eye(len(points)))
            levels = own() if is_centred else own() @ root.T
            self.shocks.append(np.linalg.solve(root, levels.T).T[:, self.size :])
            return levels

        return f"{text} vector[N] {name}_f ~ {prior}; vector[N] {name} = {factor} {name}_f;", values

    @cached_property
    def fit(self):
        return fit_at(self.source, self.old, DRAWS, **self.values)

    def _as_fitted(self):
        """Some of the fit's rows, and their means."""
        program, inputs = recompiled(self.fit._origin, is_draft=True).checked, self.old | {"N": self.size, "J": GROUPS}
        interpreter = Interpreter(program.functions, Given(inputs, self.values, {}))
        interpreter.run(program.body)
        (means,) = [value for name, value in interpreter.state.items() if stem(name) == "mu"]
        rows = self.rng.permutation(self.size)[: self.rng.integers(1, self.size + 1)]
        return {name: self.old[name][rows] for name in "gxw"}, lambda: means[rows]

    def _as_imputed(self):
        """New rows, and a function for their means once their latents are drawn."""
        count = int(self.rng.integers(1, 4))
        new = {"g": self.rng.integers(1, GROUPS + 2, count), **{name: self.rng.normal(size=count) for name in "xw"}}
        rows = {name: np.r_[self.old[name], new[name]] for name in new}
        rows["u"] = np.r_[self.old["u"], self.rng.normal(size=int(new["g"].max() > GROUPS))]
        start = 0 if self.mode == "longer" else self.size
        data = rows if self.mode == "longer" else new | {"u": rows["u"]}
        return data, lambda: sum(values(rows) for _, values in self.parts)[..., start:]

    def check(self):
        data, means = self._as_fitted() if self.mode == "subset" else self._as_imputed()
        if self.is_scored:
            y = self.rng.normal(size=len(data["x"]))
            y[: self.size] = self.old["y"] if self.mode == "longer" else y[: self.size]
            terms = self.fit.log_likelihood(data | {"y": y})["y"]
            np.testing.assert_allclose(terms[0], stats.norm.logpdf(y, means(), 0.7), atol=1e-8)
            return
        self.drawn = self.fit.predict(data, seed=int(self.rng.integers(2**31)))
        expected = np.broadcast_to(means(), self.drawn["mu"].shape)
        np.testing.assert_allclose(self.drawn["mu"], expected, atol=1e-8)
        for shocks in [each for each in (*self.shocks, (self.drawn["y"] - expected) / 0.7) if each.size]:
            assert abs(shocks.sum()) < 5.5 * np.sqrt(shocks.size), "the draws are off centre"
            assert 1e-8 < stats.chi2.cdf(np.square(shocks).sum(), shocks.size) < 1 - 1e-8, "their spread is wrong"
