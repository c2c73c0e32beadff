"""Small random programs that are dense in tests on values that change, which is where the engine errs in silence."""

import numpy as np

from support.engine import on_engine
from support.running import compiled_plainly, run_source

DATA = {"N": 2, "d": 0.25}
STATE = "real x = 0; real y = d; int n = 0; vector[2] v = [1, 0]'; int[2] z = {0, 1};"
VALUES = ["x", "y", "v[1]", "v[2]", "z[1]", "n", "1", "0", "d"]
FORMULAS = ["mean(v)", "sin(x)", "fmax(x, y)", "(x > 0.5501 ? y : 1)", "v[1 + (y > 1.7001)]", "[x, y][2]"]
RESULT = "x + 3 * y + 7 * n + v[1] + 2 * v[2] + 5 * z[1] - z[2]"
# The last is random in form only, so that it can be compared.
SOURCES = {"model": ["p"], "report": ["p"], "draws": ["p", "bernoulli_rng(1)", "floor(uniform_rng(1, 2))"]}


def guarded_program(random):
    use = random.choice(list(SOURCES))
    loops = iter(range(100))

    def value():
        return random.choice([*VALUES, *VALUES, *FORMULAS, *[random.choice(SOURCES[use])] * 4])

    def test():
        return f"{random.choice([value(), value(), 'p'])} {random.choice('<>')} {random.choice(['0.5501', '1.7001'])}"

    def body(depth, in_loop):
        return "{\n" + "".join(statement(depth, in_loop) + "\n" for _ in range(random.randint(1, 3))) + "}"

    def statement(depth, in_loop):
        name = f"i{next(loops)}"
        match random.randint(0, 9 if depth else 4):
            case 0:
                return f"{random.choice(['n', 'z[1]', 'z[2]'])} {random.choice(['=', '+='])} {test()};"
            case 1 if in_loop:
                return f"if ({test()}) {random.choice(['break', 'continue'])};"
            case 5 | 6:
                return f"if ({test()}) {body(depth - 1, in_loop)}"
            case 7:
                return f"if ({test()}) {body(depth - 1, in_loop)} else {body(depth - 1, in_loop)}"
            case 8:
                return f"for ({name} in 1:{random.choice(['N', '3', '40'])}) {body(depth - 1, True)}"
            case 9:
                return f"int {name} = 0; while ({name} < 3 && {test()}) {{ {name} += 1; {body(depth - 1, True)} }}"
            case 2 if random.random() < 0.3:
                return random.choice(
                    [f"v = [{value()}, {value()}]';", "v = v / 2 + 1;", f"v[1 + ({test()})] = {value()};"]
                )
        place = random.choice(["x", "x", "y", "v[1]", "v[2]"])
        return f"{place} = {random.choice([value(), f'{value()} / 2.0 + {value()} / 4.0 + 1'])};"

    code = "\n".join([STATE, body(2, False), body(2, False)])
    if random.random() < 0.3:
        code = f"real f(real p, real d, int N) {{\n{code}\nreturn {RESULT};\n}}\nreal result = f(p, d, N);"
    else:
        code += f"\nreal result = {RESULT};"
    return f"data int N; data real d; real p ~ normal(0, 1);\n{code}\n" + "1 ~ normal(result, 9);\n" * (use == "model")


def assert_engine_computes(source):
    """At one point on each side of the tests on `p`."""
    compiled = compiled_plainly(source)
    runs = [run_source(compiled, DATA, seed) for seed in (0, 1)]
    actual = list(on_engine(compiled, DATA, [parameters for _, parameters in runs]))
    np.testing.assert_allclose(actual[1].target - actual[0].target, runs[1][0].target - runs[0][0].target, atol=1e-7)
    for (expected, _), outcome in zip(runs, actual, strict=True):
        for name, value in outcome.outputs.items():
            np.testing.assert_allclose(value, expected.outputs[name], atol=1e-7, err_msg=name)
