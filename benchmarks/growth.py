"""How compile time grows: each kind of program at one size and at ten times that size, side by side.

python benchmarks/growth.py [KIND...] [--size 200] [--rounds 5] [-O0]
"""

import argparse
import time
from functools import partial

from timing import machine, side_by_side

import slicstan


def each(count, line, between="\n"):
    """`line` once for each `@` from 1 to `count`. `$` is the number before."""
    return between.join(line.replace("@", str(at)).replace("$", str(at - 1)) for at in range(1, count + 1))


def sum_of_terms(n):
    return f"data real[{n}] x; real a ~ normal(0, 1); data real y ~ normal({each(n, 'a * x[@]', ' + ')}, 1);"


def sum_of_parameters(n):
    return each(n, "real a@ ~ normal(0, 1);") + f"data real y ~ normal({each(n, 'a@', ' + ')}, 1);"


def nested_calls(n):
    return f"real a ~ normal(0, 1); data real y ~ normal({'sin(' * n}a{')' * n}, 1);"


def separate_models(n):
    return each(n // 2, "real m@ ~ normal(0, 1); real s@ ~ gamma(2, 1); data real y@ ~ normal(m@, s@);")


def chain_of_parameters(n):
    return "real x0 ~ normal(0, 1);" + each(n, "real x@ ~ normal(x$, 1);") + f"data real y ~ normal(x{n}, 1);"


def chain_of_values(n):
    return "real x0 ~ normal(0, 1);" + each(n, "real x@ = sin(x$);") + f"data real y ~ normal(x{n}, 1);"


def one_variable(n):
    return "real a ~ normal(0, 1); real m = 0;" + each(n // 2, "m += a; data real y@ ~ cauchy(m, 1);")


def elements(n):
    return f"real a ~ normal(0, 1); vector[{n}] m;" + each(n, "m[@] = a * @;") + f"data vector[{n}] y ~ cauchy(m, 1);"


def data_then_model(n):
    return "data real d; real a ~ normal(0, 1);" + each(n // 3, "real m@ = log(d); m@ = m@ * a; d ~ cauchy(m@, 1);")


def loops(n):
    loop = "for (i in 1:N) { real z@ ~ normal(a, 1); y[i] ~ poisson_log(z@); }"
    return "data int N; data int[N] y; real a ~ normal(0, 1);" + each(n // 4, loop)


def branches(n):
    arms = each(n // 4, "if (k == @) m = a * @;", " else ")
    return f"data int k; real a ~ normal(0, 1); real m = 0; {arms} data real y ~ normal(m, 1);"


def calls(n):
    shifted = "real shifted(real m) { real z ~ normal(0, 1); return m + z; }"
    return shifted + "real a ~ normal(0, 1);" + each(n // 2, "data real y@ ~ cauchy(shifted(a), 1);")


def chain_of_functions(n):
    functions = each(n // 4, "real f@(real x) { real z ~ normal(0, 1); return f$(x + z); }")
    return "real f0(real x) { return x; }" + functions + f"data real y ~ normal(f{n // 4}(0), 1);"


def predictions(n):
    return "real a ~ normal(0, 1); data real y ~ normal(a, 1);" + each(
        n // 2, "real<lower=0> p@ = exp(normal_rng(a, @));"
    )


def integers(n):
    return "real a ~ normal(0, 1);" + each(n // 10, "int z@ ~ bernoulli(0.3); data real y@ ~ normal(a * z@, 1);")


def own_densities(n):
    density = "real d@_lpdf(real y, real m) { return -abs(y - m); } data real y@ ~ d@(a);"
    return "real a ~ normal(0, 1);" + each(n // 4, density)


def long_loop(n):
    steps = each(n, "real m@ = sin(m$);")
    loop = f"for (i in 1:N) {{ real m0 = a * x[i]; {steps} x[i] ~ normal(m{n}, 1); }}"
    return "data int N; data vector[N] x; real a ~ normal(0, 1);" + loop


def counters(n):
    loop = "while (i < @) { i += 1; m += a; }"
    return "real a ~ normal(0, 1); int i = 0; real m = 0;" + each(n // 4, loop) + "data real y ~ normal(m, 1);"


def iterated_function(n):
    step = "real step(real x) { return 2.5 * x * (1 - x); }"
    return step + f"real a ~ beta(2, 2); data real y ~ normal({'step(' * n}a{')' * n}, 1);"


def stan_program(n):
    blocks = {
        "data": "real y@;",
        "parameters": "real m@;",
        "transformed parameters": "real t@; t@ = exp(m@);",
        "model": "m@ ~ normal(0, 1); y@ ~ normal(0, t@);",
        "generated quantities": "real p@ = normal_rng(0, t@);",
    }
    return "\n".join(f"{name} {{\n{each(n // 6, line)}\n}}" for name, line in blocks.items())


PROGRAMS = (sum_of_terms, sum_of_parameters, nested_calls, separate_models, chain_of_parameters, chain_of_values)
PROGRAMS += (one_variable, elements, data_then_model, loops, branches, calls, chain_of_functions, predictions)
PROGRAMS += (integers, own_densities, long_loop, counters, iterated_function)
KINDS = {kind.__name__: kind for kind in (*PROGRAMS, stan_program)}


def compiled(source, optimize):
    return slicstan.Model(source, optimize=optimize).stan


def one_by_one(work, sources):
    for source in sources:
        work(source)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"any of {', '.join(KINDS)}")
    parser.add_argument("--size", type=int, default=200, help="about how many terms or statements the smaller has")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("-O0", dest="optimize", action="store_false")
    options = parser.parse_args()
    print(f"{machine()}; processor seconds\n\n| program | small | ten times the size | ratio |\n|---|--:|--:|--:|")
    for name in options.kinds or KINDS:
        kind = KINDS[name]
        work = slicstan.from_stan if kind is stan_program else partial(compiled, optimize=options.optimize)
        work(kind(12))
        # The smaller runs ten times a round, so that both sides are exposed to the machine's noise for as long.
        sources = {"small": [kind(options.size)] * 10, "large": [kind(10 * options.size)]}
        works = {side: partial(one_by_one, work, texts) for side, texts in sources.items()}
        ten_small, large = side_by_side(works, options.rounds, warm_up=0, clock=time.process_time).values()
        small = ten_small / 10
        print(f"| {name.replace('_', ' ')} | {small:.3f} | {large:.2f} | {large / small:.1f} |", flush=True)


if __name__ == "__main__":
    main()
