"""Random programs with integer parameters, for the data and the head of `discrete_programs`."""

_BIT = (0, 1)


class _Program:
    def __init__(self, rng):
        self.rng, self.arrays, self.scalars = rng, {}, []

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def declarations(self):
        lines = []
        for name, size in self.pick([("z", "N")], [("z", "N"), ("a", "K")], [("a", "K"), ("u", "K")], []):
            self.arrays[name] = size
            lines.append(f"int<lower=0, upper=1>[{size}] {name};")
        for name in "qrs"[: self.pick(0, 1) if self.arrays else 3]:
            self.scalars.append(name)
            lines.append(f"int<lower=0, upper=1> {name};")
        return lines

    def state(self, size, first):
        """An integer parameter as a loop from `first` to `size` can read it."""
        options = list(self.scalars)
        for name, own in self.arrays.items():
            options += [f"{name}[i]"] * 3 + [f"{name}[i - 1]"] * (first > 1) * 2 if own == size else []
            options += [f"{name}[g[i]]"] if (own, size) == ("K", "N") else []
            options += [f"{name}[1]"] * self.pick(0, 0, 1)
        return self.pick(*options) if options else "1"

    def statement(self):
        size, first = self.pick(*self.arrays.values(), "N"), self.pick(1, 1, 2)
        x, other = self.state(size, first), self.state(size, first)
        body = self.pick(
            f"y[i] ~ normal(m * {x} - {other}, 1);",
            f"target += m * ({x} == {other}) + {x} * y[i];",
            f"{x} ~ bernoulli({other} ? p : 0.3);",
            f"{x} ~ bernoulli(p * {other});",
            f"b[i] ~ bernoulli({x} * p);",
            f"c[i] ~ poisson({x} + {other} * p);",
            f"if ({x}) y[i] ~ normal(m, 1 + {other}); else target += -0.5;",
            f"real v = y[i]; if ({x}) v += m; v *= 1 + {other}; target += -square(v);",
            f'if ({x} && !{other}) reject("no");',
            f"if ({x}) continue; y[i] ~ normal({other}, 2);",
            f"if (c[i] > 1) y[i] ~ normal({x}, 1);",
        )
        return f"for (i in {first}:{size}) {{ {body} }}"


def discrete_program(rng):
    """Its text, and the states of each integer parameter."""
    program = _Program(rng)
    lines = program.declarations()
    lines += [program.statement() for _ in range(rng.integers(1, 5))]
    # Each must inform the density, or it would be drawn forward.
    lines += [f"for (i in 1:{size}) target += 0.2 * i * {name}[i];" for name, size in program.arrays.items()]
    lines += [f"target += 0.3 * {name};" for name in program.scalars]
    return "\n".join(lines), dict.fromkeys([*program.arrays, *program.scalars], _BIT)
