"""Random linear mixed models over the inputs of `conjugacy_programs`, in random spellings."""

_SCALES = ("s", "t", "2", "s * t", "sqrt(t)", "t / 2", "1 / s", "s + t")
# The index of a row, and what can stand beside it.
_ROWS = {
    "N": ("y[n]", ("x[n]", "v[n]", "flag[n]", "log(w[n])", "n", "1", "u[g[n]]"), {"J": "g[n]", "H": "h[n]"}, "w[n]"),
    "J": ("u[n]", ("se[n]", "1", "U[n, 1]"), {"J": "n", "H": "up[n]"}, "se[n]"),
}


def random_mixed_model(rng):
    lines = ["real<lower=0> s ~ gamma(2, 2);", "real<lower=0> t ~ gamma(3, 2);"]
    latents = {}
    for name in "abcdf"[: rng.randint(1, 5)]:
        size = rng.choice(["", "", "J", "J", "H", "K"])
        lines.append(_prior(rng, name, size, latents))
        latents[name] = size
    for number in range(rng.randint(1, 2)):
        lines.append(_likelihood(rng, f"mean{number}", "N" if number == 0 else rng.choice("NJ"), latents))
    return "\n".join(lines)


def _prior(rng, name, size, latents):
    parents = [other for other, own in latents.items() if own in ("", size)]
    parents += [f"{other}[up]" for other, own in latents.items() if (size, own) == ("J", "H")]
    mean = rng.choice(["0", "1.5", "s", *parents, *[f"{parent} / 2 - 1" for parent in parents]])
    kind, scale = f"vector[{size}]" if size else "real", rng.choice(_SCALES)
    style = rng.random()
    if style < 0.25:
        return f"{kind} {name}_z ~ std_normal(); {kind} {name} = {mean} + ({scale}) * {name}_z;"
    if style < 0.35:
        return f"{kind} {name} ~ student_t(5, {mean}, {scale});"
    if style < 0.45:
        return f"{kind} {name}; target += normal_lpdf({mean} | {name}, {scale});"
    return f"{kind} {name} ~ normal({mean}, {scale}{' * se' * (size == 'J' and style > 0.85)});"


def _likelihood(rng, name, size, latents):
    observed, columns, groups, weight = _ROWS[size]
    terms = []
    for latent, own in [*latents.items(), rng.choice([*latents.items()])]:
        if own == "K":
            term = f"{'X' if size == 'N' else 'U'}[n] * {latent}"
        else:
            term = f"{rng.choice(columns)} * {latent}" if rng.random() < 0.6 else latent
            term += f"[{groups[own]}]" if own else ""
        if rng.random() < 0.8:
            terms.append(rng.choice(["+ ", "+ ", "- "]) + rng.choice(["", "", "", "", "t * ", "0.5 * "]) + term)
    terms += rng.choice([[], [], ["+ 2"], ["- s"], [f"+ t * {columns[0]}"], [f"+ sin(t * {columns[0]})"]])
    mean = "0 " + " ".join(terms)
    scale = rng.choice([*_SCALES, "s", "s", "s", f"s * {weight}", weight, f"s + {weight}"])

    def density(value):
        return f"{observed} ~ normal({value}, {scale});"

    loop = f"for (n in 1:{size})"
    return rng.choice(
        [
            f"{loop} {density(mean)}",
            f"{loop} {density(mean)}",
            f"for (n in 2:{size}) {density(mean)}",
            f"{loop} if ({columns[0]} > 0.7) {density(mean)}",
            f"vector[{size}] {name}; {loop} {name}[n] = {mean}; {loop} {density(name + '[n]')}",
            f"{loop} {{ real e = 0; {' '.join(f'e {t[0]}= {t[2:]};' for t in terms)} {density('e')} }}",
        ]
    )


_BUILDER = """
real mix(real p, real q) { real r = p; r -= q / 2; return r; }
real total(vector p) { real r = 0; for (i in 1:rows(p)) r += p[i] / i; return r; }
vector moved(vector p, real q) { vector[size(p)] r; for (i in 1:size(p)) r[i] = p[i] + i * q; return r; }
real<lower=0> s ~ gamma(2, 2); real c ~ normal(0, 1); vector[J] a ~ normal(1, s); vector[K] b ~ normal(0, 2);
real d = 0.5; real r = c; int k = 1; vector[J] e = u; vector[J] f = a; matrix[J, K] M = U;
"""


def random_construction(rng):
    """A mean that is built up by assignments, most of them linear. It needs three groups and two columns."""

    def index(loop):
        inside = [loop, loop, loop, f"J + 1 - {loop}", f"up[{loop}]", f"max(1, {loop} - 1)"] if loop else []
        return rng.choice([*inside, *inside, "1", "2", "J", "k"])

    def number(loop, depth=0):
        at = index(loop)
        plain = ["c", "r", "r", "d", f"a[{at}]", f"e[{at}]", f"f[{at}]", f"u[{at}]", f"M[{at}, {rng.randint(1, 2)}]"]
        if depth > 1 or rng.random() < 0.5:
            return rng.choice(plain)
        one, two, whole = number(loop, depth + 1), number(loop, depth + 1), vector(depth + 1)
        forms = [f"({one} + {two})", f"({one} - {two})", f"d * {one}", f"se[{at}] * {one}", f"mix({one}, {two})"]
        forms += [f"total({whole})", f"mean({whole})", f"(u[{at}] > 0 ? {one} : {two})", f"U[{at}] * b"]
        return rng.choice([*forms, f"sum(({whole})[2:J])", f"tail({whole}, 2)[1]", f"(se' * ({whole}))"])

    def vector(depth=0):
        if depth > 1 or rng.random() < 0.5:
            return rng.choice(["a", "e", "f", "u", "M[:, 2]", "a[up]"])
        one, two, scalar = vector(depth + 1), vector(depth + 1), number("", depth + 1)
        forms = [f"({one} - {two})", f"({one} + {scalar})", f"se .* ({one})", f"moved({one}, {scalar})", "U * b"]
        return rng.choice([*forms, f"rep_vector({scalar}, J)", f"(k > 1 ? {one} : {two})", f"M * U[{index('')}]'"])

    def statement(loop, depth):
        kind, op, name = rng.random(), rng.choice(["=", "=", "+=", "-="]), rng.choice("ef")
        if kind < 0.3 and depth < 2:
            inner = "ij"[depth]
            ends = rng.choice(["1:J", "1:J", "1:J", "2:J", "1:(J - 1)", f"1:{loop or 'k'}"])
            return f"for ({inner} in {ends}) {{ {block(inner, depth + 1)} }}"
        if kind < 0.4 and depth < 2:
            test = rng.choice([f"u[{index(loop)}] > 0", "d > 0.4", "k == 1"])
            return f"if ({test}) {{ {block(loop, depth + 1)} }} else {{ {block(loop, depth + 1) * rng.randint(0, 1)} }}"
        forms = [f"{name}[{index(loop)}] {op} {number(loop)};"] * 4 + [f"r {op} {number(loop)};"] * 2
        forms += [f"{name} {op} {vector()};", f"M[{index(loop)}, {rng.randint(1, 2)}] {op} {number(loop)};"]
        forms += [f"M[:, 1] = {vector()};", f"d {op} se[{index(loop)}];", f"k = up[{index(loop)}];"]
        return rng.choice([*forms, f"u[{index(loop)}] ~ normal({number(loop)}, s);"])

    def block(loop, depth):
        return " ".join(statement(loop, depth) for _ in range(rng.randint(1, 2)))

    last = [f"u ~ normal({vector()}, 1);", f"for (j in 1:J) u[j] ~ normal({number('j')}, s);", "y ~ normal(e[g], s);"]
    return _BUILDER + "\n".join([block("", 0), block("", 0), rng.choice(last), statement("", 0)])
