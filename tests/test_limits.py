"""Past a limit comes an error that names it. Short of one, what could grow exponentially does not."""

import gc
import sys
import threading

import pytest
from scipy.stats import norm
from support.paths import ROOT

from slicstan import Model, SlicStanError, from_stan, limits
from slicstan.depth import with_deep_stack


def each(count, line):
    return " ".join(line.replace("@", str(at)).replace("$", str(at - 1)) for at in range(1, count + 1))


def doubling(first):
    return f"real f0(real x) {{ {first} }}" + each(40, "real f@(real x) { return f$(x) + f$(x); }") + "print(f40(1));"


PAST = {
    "a long program": (" " * 1_000_001, limits.SOURCE_SIZE),
    "a long name": (f"real {'x' * 201};", limits.NAME_LENGTH),
    "nested calls": (f"print({'sin(' * 50_000}1{')' * 50_000});", limits.EXPRESSION_DEPTH),
    "a long sum": (f"print({'1+' * 10_000}1);", limits.EXPRESSION_DEPTH),
    "a chain of branches": ("if (1) skip; else " * 1_002 + "skip;", limits.STATEMENT_DEPTH),
    "a chain of calls": ("void f0() { }" + each(1_001, "void f@() { f$(); }") + "f1001();", limits.STATEMENT_DEPTH),
    "nested loops": (each(25, "for (i@ in 1:2)") + "skip;", limits.LOOP_DEPTH),
    "loops in calls": ("void f0() { }" + each(25, "void f@() { while (1) f$(); }") + "f25();", limits.LOOP_DEPTH),
    "a declared array": (f"real[{'1,' * 24}1] x;", limits.DIMENSIONS),
    "an array of arrays": (f"print({'{' * 25}1{'}' * 25});", limits.DIMENSIONS),
    "a declared tuple": (f"tuple({'int,' * 200}int) x;", limits.TUPLE_SIZE),
    "doubling tuples": ("int x0 = 1;" + each(20, "for (x@ in {(x$, x$)})") + "skip;", limits.TUPLE_SIZE),
    "doubling functions": (doubling("return x;"), limits.INLINED_SIZE),
    "doubling parameters": (doubling("real z ~ normal(x, 1); return z;"), limits.INLINED_SIZE),
}
SHORT = {
    "indices": "int f0(int[] k, int i) { target += i; return i; }"
    + each(40, "int f@(int[] k, int i) { return f$(k, k[i + i]); }")
    + "data int[3] k; print(f40(k, 1));",
    "declared sizes": "data int n; vector[n] a0;" + each(40, "vector[rows(a$) * rows(a$)] a@;"),
    "a function's sizes": "vector f(int n0) {"
    + each(40, "int n@ = n$ * n$;")
    + "return zeros_vector(n40); } print(size(f(1)));",
    "derived sizes": f"data int n; vector[n] a; print(size({'to_vector(diag_matrix(' * 40}a{'))' * 40}));",
}


@pytest.mark.parametrize("name", PAST)
def test_the_error_names_the_limit(name):
    source, limit = PAST[name]
    with pytest.raises(SlicStanError) as caught:
        Model(source)
    assert f"limit on {limit.topic}, which is {limit.most:,}" in caught.value.message


@pytest.mark.parametrize("name", SHORT)
def test_what_is_copied_does_not_double(name):
    assert len(Model(SHORT[name], optimize=False).stan) < 20_000


HALVES = "real f0(real x) { return x / 2 + x / 2; }"
REPEATING = {
    "a chain of calls": (HALVES + each(40, "real f@(real x) { return f$(x / 2 + x / 2); }"), "f40(a)"),
    "nested calls": (HALVES, f"{'f0(' * 40}a{')' * 40}"),
}


@pytest.mark.parametrize("name", REPEATING)
@pytest.mark.parametrize("use", ["y ~ normal(@, 1);", "for (i in 1:1) y - @ ~ normal(0, 1);"])
def test_an_argument_that_is_read_twice_does_not_double(name, use):
    functions, identity = REPEATING[name]
    model = Model(f"{functions} data real y; real a ~ normal(0, 1); {use.replace('@', identity)}")
    assert len(model.stan) < 20_000 and len(model.explain()) < 20_000
    assert model.log_density({"y": 2}, {"a": 0.5}) == pytest.approx(norm.logpdf(0.5) + norm.logpdf(2, 0.5))


def test_a_long_sum_is_ordinary():
    before = sys.getrecursionlimit(), gc.get_threshold()
    model = Model(f"real a; real s = 0; s = {'a + ' * 1999}a; target += s;")
    assert model.log_density({}, {"a": 0.5}) == 1000
    assert model.stan.count("a") >= 2000
    assert (sys.getrecursionlimit(), gc.get_threshold()) == before


def test_work_on_a_long_program_is_not_done_twice():
    starts = []

    def descend(depth):
        starts.extend([depth] * (depth == 5_000))
        return depth and 1 + descend(depth - 1)

    assert with_deep_stack(descend, characters=10_000)(5_000) == 5_000
    assert starts == [5_000]


def test_without_threads_only_a_deep_program_is_refused(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    before = sys.getrecursionlimit(), threading.stack_size()
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert Model("real a; target += a;" + " " * 10_000).stan == Model("real a; target += a;").stan
    with pytest.raises(SlicStanError, match="not enough memory for the stack"):
        Model(f"real a; target += {'a + ' * 1999}a;")
    assert (sys.getrecursionlimit(), threading.stack_size()) == before


def test_a_file_is_read_no_further_than_the_limit(tmp_path):
    with (tmp_path / "huge.slic").open("wb") as file:
        file.truncate(10**8)
    with pytest.raises(SlicStanError, match="source size"):
        Model.from_file(tmp_path / "huge.slic")


def test_an_import_is_held_to_the_limit_too(tmp_path):
    (tmp_path / "long.slic").write_text(" " * 1_000_001)
    with pytest.raises(SlicStanError, match="limit on source size"):
        Model('import "long.slic";', include_paths=[tmp_path])


def test_an_array_that_stans_own_functions_cannot_take_is_refused():
    ones = ", ".join("1" * 11)
    with pytest.raises(SlicStanError, match="12 indices, which is past the limit of Stan's"):
        Model(f"data int n; int[{ones}, n] z; z[{ones}, 1] ~ bernoulli(0.5);")


def test_stan_is_held_to_the_same_limits(tmp_path):
    with pytest.raises(SlicStanError, match="nesting of statements"):
        from_stan("model {" + "if (1) print(1); else " * 3_000 + "print(2); }")
    (tmp_path / "0.stan").write_text("")
    for number in range(1, 41):
        (tmp_path / f"{number}.stan").write_text(f"#include {number - 1}.stan\n" * 2)
    with pytest.raises(SlicStanError, match="limit on includes"):
        from_stan("#include 40.stan", include_paths=[tmp_path])


def test_the_docs_state_every_limit():
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    for limit in vars(limits).values():
        if isinstance(limit, limits.Limit):
            assert f"| {limit.topic} | {limit.most:,} {limit.unit} |" in page
