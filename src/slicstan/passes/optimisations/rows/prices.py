"""What an operation costs on stanli for one element and its gradient, in nanoseconds. It only steers choices."""

STEP = 50
"""Of each operation, whatever its size."""
_PRICES = {
    **dict.fromkeys(("*", "inv", "square"), 1.6),
    **dict.fromkeys(("exp", "inv_logit", "log", "abs"), 7),
    **dict.fromkeys(("log1p", "log1m"), 11),
    **dict.fromkeys(("Phi", "erfc", "Phi_approx", "inv_cloglog"), 12),
    "entry": 0.45,
    "gather": 1.8,
    "sqrt": 3,
    "lbeta": 90,
}


def price(name: str) -> float:
    return _PRICES.get(name, 32)
