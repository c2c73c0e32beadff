"""Random linear mixed models over the inputs of `conjugacy_programs`, in random spellings."""

_SCALES = ("s", "t", "2", "s * t", "sqrt(t)", "t / 2", "1 / s", "s + t")
# The index of a row, and what can stand beside it.
_ROWS = {
    "N": ("y[n]", ("x[n]", "v[n]", "flag[n]", "log(w[n])", "n", "1", "u[g[n]]"), {"J": "g[n]", "H": "h[n]"}, "w[n]"),
    "J": ("u[n]", ("se[n]", "1", "U[n, 1]"), {"J": "n", "H": "up[n]"}, "se[n]"),
}


def random_mixed_model(rng, outcome="normal"):
    lines = ["real<lower=0> s ~ gamma(2, 2);", "real<lower=0> t ~ gamma(3, 2);"]
    latents = {}
    for name in "abcdf"[: rng.randint(1, 5)]:
        size = rng.choice(["", "", "J", "J", "H", "K"])
        lines.append(_prior(rng, name, size, latents, is_fixed=outcome != "normal" and size in ("", "K")))
        latents[name] = size
    for number in range(rng.randint(1, 2)):
        lines.append(_likelihood(rng, f"mean{number}", "N" if number == 0 else rng.choice("NJ"), latents, outcome))
    return "\n".join(lines)


def _prior(rng, name, size, latents, is_fixed):
    parents = [other for other, own in latents.items() if own in ("", size)]
    parents += [f"{other}[up]" for other, own in latents.items() if (size, own) == ("J", "H")]
    mean = rng.choice(["0", "1.5", "s", *parents, *[f"{parent} / 2 - 1" for parent in parents]])
    kind, scale = f"vector[{size}]" if size else "real", "2" if is_fixed else rng.choice(_SCALES)
    style = rng.random()
    if style < 0.25:
        return f"{kind} {name}_z ~ std_normal(); {kind} {name} = {mean} + ({scale}) * {name}_z;"
    if style < 0.35:
        return f"{kind} {name} ~ student_t(5, {mean}, {scale});"
    if style < 0.45:
        return f"{kind} {name}; target += normal_lpdf({mean} | {name}, {scale});"
    return f"{kind} {name} ~ normal({mean}, {scale}{' * se' * (size == 'J' and style > 0.85)});"


def _likelihood(rng, name, size, latents, outcome):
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
        if outcome == "normal" or size == "J":
            return f"{observed} ~ normal({value}, {scale});"
        return f"flag[n] ~ bernoulli_logit({value});"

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
