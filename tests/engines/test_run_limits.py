"""What would wrap, hang or exhaust memory in the engine is an error at its line."""

import threading
import warnings

import numpy as np
import pytest

from slicstan import Model, SamplingWarning, SlicStanError, limits
from slicstan.engines.preflight import _Probed
from slicstan.sampling import audit, memory

QUICK = {"seed": 1, "chains": 1, "draws": 200}
PEOPLE = [1_400_000_000, 1_300_000_000, 330_000_000]
pytestmark = pytest.mark.filterwarnings("ignore::slicstan.SamplingWarning")


def error_of(lines, data, **options):
    """The faulty line comes second."""
    with pytest.raises(SlicStanError) as caught:
        Model(f"data int n; data int[3] people; real mu ~ normal(0, 1);\n{lines}", **options).sample(data, **QUICK)
    return caught.value


@pytest.mark.parametrize("optimize", [True, False])
@pytest.mark.parametrize(
    "lines",
    [
        "real x = n * n / 1e9; x ~ normal(mu, 1);",
        "1 ~ normal(mu * (n * n), 1e9);",
        "real share = mu * people[1] / sum(people);",
        "int total = 0; for (i in 1:3) total += people[i]; real r = mu * total;",
        "int[3] running = cumulative_sum(people); real r = mu * running[3];",
        "real r = mu * prod(people);",
        "int[3] twice = 2 * people; real r = mu * twice[1];",
        "int k = 1; for (i in 1:40) k *= 2; real r = mu * k;",
        "int least = -2147483647 - n %/% n; real r = mu + least %/% (n - n - 1);",
        "int least = -2147483647 - n %/% n; real r = mu + least % (n - n - 1);",
        "int least = -2147483647 - n %/% n; real r = mu + abs(least);",
        "real f(real m, int k) { return k > 9 ? m * (k * k) : f(m, k + 1); } 1 ~ normal(f(mu, n), 1);",
        "int i = 1; while (i != 0) i *= n; real r = mu + i;",
        'real r; { real half = mu / 2; r = half * (n * n); } profile("p") { target += -r ^ 2; }',
        "if (mu > 0.5) target += (n * n / 1e10) * mu; else target += mu;",
        "for (i in 1:3) if (i > 2 && mu < -1) target += mu > -2 ? 0 : mu * (2 * people[i - 1]) / 1e9;",
    ],
)
def test_int_arithmetic_on_data_that_overflows_is_an_error_at_its_line(lines, optimize):
    error = error_of(lines, {"n": 60_000, "people": PEOPLE}, optimize=optimize)
    assert ("overflows" in error.message, error.line) == (True, 2)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("real x = 1.0 * n * n / 1e9;", 3.6),
        ("real x = (people[1] - people[2] + people[3]) / 1e8;", 4.3),
        ("real p ~ normal(0, 1); if (n < 1000 && p > 0) target += p * (n * n); real x = 2;", 2),
        ("real x = n < 1000 ? n * n : 2;", 2),
        ("int t = 0; for (i in 1:3) t += i == 2 ? -people[i] : people[i]; real x = t / 1e8;", 4.3),
        ("real x = (2147483647 - n + n) / 1e9;", 2.147483647),
    ],
)
def test_large_ints_that_stay_in_range_are_computed(lines, expected):
    model = Model(f"data int n; data int[3] people; {lines} real mu ~ normal(0, 1); real r = x + 0 * mu;")
    assert model.sample({"n": 60_000, "people": PEOPLE}, **QUICK)["r"][0] == pytest.approx(expected)


def test_a_tuple_of_ints_gets_no_traceback():
    with pytest.raises(SlicStanError, match="stanli"):
        Model("data tuple(int, int) t; real mu ~ normal(t.1 + t.2, 1);").sample({"t": (1, 2)}, engine="stanli")


def test_log_density_refuses_an_overflow_too():
    with pytest.raises(SlicStanError, match="reaches 3,600,000,000"):
        Model("data int n; real mu ~ normal(n * n, 1);").log_density({"n": 60_000}, {"mu": 0})


def test_an_overflow_that_only_a_rewrite_would_meet_costs_nothing():
    model = Model("data int N; real<lower=0> rate ~ gamma(1, 1e-9); data int[N] y ~ poisson(rate);")
    assert model.sample({"y": PEOPLE}, seed=1)["rate"].mean() == pytest.approx(sum(PEOPLE) / 3, rel=1e-4)


@pytest.mark.parametrize(
    "lines",
    [
        "int[3] drawn = poisson_rng([1e9, 1e9, 1e9 + mu]);\nint total = sum(drawn);",
        "int total = 0;\nfor (i in 1:3) total += poisson_rng(1e9 + mu);",
        "int k = poisson_rng(1e5 + mu);\nreal squared = k * k;",
        "real squared; { int k = poisson_rng(3e4 * exp(mu / 2));\nsquared = k * k; }",
    ],
)
def test_random_ints_that_overflow_get_a_warning_that_the_fit_keeps(lines):
    with pytest.warns(SamplingWarning, match="on line 2 overflows"):
        fit = Model(f"real mu ~ normal(0, 1); 1 ~ normal(mu, 1); {lines}").sample(**QUICK)
    assert "overflows" in fit._repr_html_()


def test_ordinary_programs_are_proved_safe_without_running_them(monkeypatch):
    monkeypatch.setattr(_Probed, "fault", lambda *args: pytest.fail("the interpreter ran"))
    source = """data int N, J; data int[J] sizes; data vector[N] y; vector[J] a ~ normal(0, 1); int at = 1;
        for (j in 1:J) { segment(y, at, sizes[j]) ~ logistic(a[j], 1); at += sizes[j]; }
        int i = 2; while (i <= N) { y[i] ~ normal(y[i - 1] + a[1], 9); i += 1; }
        int month = 0; int most = 0; for (j in 1:J) { month = month % 12 + 1; most = max(most, sizes[j]); }
        vector[most + month] wide = rep_vector(a[1], most + month);
        int above = 0; for (n in 1:N) above += normal_rng(a[1], 1) > y[n]; matrix[J, J] outer = a * a';"""
    fit = Model(source).sample({"sizes": [2, 3], "y": [1, 2, 3, 4, 5]}, **QUICK)
    assert not fit._origin.warnings


@pytest.mark.parametrize(
    ("lines", "limit"),
    [
        ("int M = 1; for (i in 1:9) M *= 10; vector[M] x ~ normal(0, 1);", "size of a variable"),
        ("int M = 0; while (M < 30000) M += n; matrix[M, M] x = rep_matrix(mu, M, M);", "size of a variable"),
        ("1 ~ normal(mu + mean(rep_vector(mu, people[1])), 1);", "size of a variable"),
        ("vector[n] v = rep_vector(mu, n); target += -sum(v * v');", "size of a variable"),
        (
            "real f(real m, int k) { vector[k] v; v[1] = m; return k < 0 ? f(m, 1) : v[1]; } 1 ~ normal(f(mu, people[1]), 1);",  # noqa: E501
            "size of a variable",
        ),
        ("for (i in 1:people[1]) target += -square(mu) / i;", "length of a `for` loop"),
        ("int steps(int k) { return k < 0 ? 0 : steps(k + 1) + 1; } real r = mu + steps(n);", "`steps` is past"),
    ],
)
def test_a_computed_size_or_depth_past_its_limit_is_an_error_at_its_line(lines, limit):
    error = error_of(lines, {"n": 60_000, "people": PEOPLE})
    assert (limit in error.message, error.line) == (True, 2)


@pytest.mark.parametrize("optimize", [True, False])
@pytest.mark.parametrize(
    "lines",
    [
        "real total = 0; int i = 1; while (i <= 3) total += i; 1 ~ normal(mu + total, 1);",
        "int i = 1; while (i != 10) { 1 ~ normal(mu, i); i += 2; }",
        "real f(real x) { real y = x; while (y < 1e9) y = y * 1; return y; } 1 ~ normal(f(mu), 1);",
        "real x = mu; while (x < 2 && x > 1) x = 3 - x; 1 ~ normal(x, 1);",
        "real r = 0; while (r < 2) r = uniform_rng(0, 1) + 0 * mu;",
        "real r = mu; int i = 1; while (i < 3) { if (r > -99) continue; i += 1; r += 1; }",
    ],
)
def test_an_endless_loop_is_an_error_at_its_line(lines, optimize, capfd, monkeypatch):
    short = limits.WHILE_ITERATIONS._replace(most=10_000)
    monkeypatch.setattr("slicstan.workarounds.iteration_limits.WHILE_ITERATIONS", short)
    error = error_of(lines, {"n": 1, "people": [1, 2, 3]}, optimize=optimize)
    assert ("limit on `while` loops" in error.message, error.line) == (True, 2)
    assert not capfd.readouterr().out


def test_a_loop_that_counts_to_its_end_has_no_limit(monkeypatch):
    monkeypatch.setattr("slicstan.workarounds.iteration_limits.WHILE_ITERATIONS", limits.Limit("", 10, "", ""))
    source = (
        "data int n; real t = 0; int i = n; while (i > 0 && t >= 0) { t += i; i -= 1; } real r = normal_rng(t, 1e-9);"
    )
    assert Model(source).sample({"n": 100}, **QUICK)["r"][0] == pytest.approx(5050)


WIDE = """data int N; data vector[N] x; real b ~ normal(0, 1);
vector[N] mu = b * x; data vector[N] y ~ logistic(mu, 1); """


@pytest.fixture
def rows(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1_000_000)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    return {"x": np.linspace(-1, 1, 2000), "y": np.linspace(-2, 2, 2000)}


def test_an_output_that_will_not_fit_is_named_before_sampling(rows):
    with pytest.raises(SlicStanError, match=r"`mu` has 2,000 numbers, so its 4,000 draws need 64 MB") as caught:
        Model(WIDE).sample(rows)
    assert (caught.value.line, "`only=`" in caught.value.hint) == (2, True)


@pytest.mark.parametrize("more", ["", "real r = normal_rng(b, 1);", "real[N] again = logistic_rng(mu, 1);"])
def test_only_is_a_way_out(rows, more):
    assert Model(WIDE + more).sample(rows, only="b", **QUICK)["b"].mean() == pytest.approx(2, abs=0.1)


def test_the_audit_of_many_rows_builds_no_square_matrix(monkeypatch):
    monkeypatch.setattr(audit, "COSTLY_RUN", 0)
    source = """data int N, J; data int<lower=1, upper=J>[N] g; real<lower=0> tau ~ exponential(1);
        vector[J] a ~ normal(0, tau); data vector[N] y ~ normal(a[g], 1);"""
    groups = np.arange(200_000) % 5
    fit = Model(source).sample({"g": groups + 1, "y": groups / 2}, **QUICK)
    assert fit["a"].mean(axis=0) == pytest.approx(np.arange(5) / 2, abs=0.01)
    assert not fit._origin.warnings


@pytest.mark.alarms
def test_a_check_that_breaks_does_not_cost_the_fit(monkeypatch):
    def exhausted(*args):
        raise MemoryError

    monkeypatch.setattr(audit, "_disagreements", exhausted)
    with pytest.warns(SamplingWarning, match="broke off: MemoryError"):
        assert Model("real mu ~ normal(0, 1); 1 ~ logistic(mu, 1);").sample(**QUICK)["mu"].size == 200


def test_threads_sample_side_by_side_and_get_the_same_draws():
    source = "data vector[2] y; cov_matrix[2] S ~ wishart(4, identity_matrix(2)); y ~ multi_student_t(4, [0, 0]', S);"
    found = {}

    def work(name):
        fit = Model(source).sample({"y": [1, 2]}, **QUICK)
        found[name] = fit["S"], fit.predict(seed=1)["y"]

    threads = [threading.Thread(target=work, args=(number,)) for number in range(3)]
    with warnings.catch_warnings(action="ignore"):
        work("main")
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    for number in range(3):
        np.testing.assert_equal(found[number], found["main"])


def test_predictions_and_pointwise_terms_that_will_not_fit_are_named(rows):
    fit = Model(WIDE).sample(rows, only="b", **QUICK)
    for work in (fit.predict, fit.log_likelihood):
        with pytest.raises(SlicStanError, match=r"2,000 numbers, so its 200 draws need 3 MB.*\n(.*\n)*.*fewer rows"):
            work()


def test_an_outcome_past_the_limit_on_size_is_refused_before_it_is_made():
    with pytest.raises(SlicStanError, match="With 1,600,000,000 numbers, `y` is past"):
        Model("data int N; real m ~ normal(0, 1); data vector[N] y ~ normal(m, 1);").simulate({"N": 16 * 10**8})


def test_endless_recursion_has_its_line_in_a_simulation():
    source = "real m ~ normal(0, 1);\nreal f(real x) { if (x > 100) return 0; return f(x) + 1; }\n"
    with pytest.raises(SlicStanError, match="`f`") as caught:
        Model(source + "data real y ~ normal(f(m), 1);").simulate(seed=1, draws=10)
    assert caught.value.line == 2


def test_the_least_int_is_an_input_like_any_other():
    assert Model("data int n; print(n);").stan_data({"n": -(2**31)}) == {"n": -(2**31)}


@pytest.mark.parametrize("value", ["b * x", "scaled(x, b)"])
@pytest.mark.parametrize("use", ["y ~ logistic(sum(mu), 1);", "y ~ logistic(b, 1);"])
def test_a_value_of_another_size_than_its_variable_is_an_error_if_it_is_assigned(value, use):
    model = Model(
        "vector scaled(vector x, real b) { return b * x; }\n"
        "data int N, M, is_used; data vector[M] x; data vector[N] y; real b ~ normal(0, 1); vector[N] mu = y;\n"
        f"if (is_used) mu = {value};\n{use}"
    )
    data = {"x": [1, 2, 3], "y": [1, 2]}
    with pytest.raises(SlicStanError, match="`mu` has size 2 here, but this value has size 3") as raised:
        model.sample({**data, "is_used": 1})
    assert raised.value.line == 3
    with warnings.catch_warnings(action="ignore"):
        assert model.sample({**data, "is_used": 0}, chains=1, draws=5, warmup=5)["mu"].tolist() == [[1, 2]] * 5
