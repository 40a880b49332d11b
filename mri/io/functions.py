"""The operations that an expression may use, on their principal branches."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
}
ELEMENTARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ["sqrt", "exp", "expm1", "log", "log2", "log10"]},
    **{name: getattr(np, name) for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]},
    **{name: getattr(special, name) for name in ["log1p", "erf", "erfc", "gamma"]},
    **{
        prefix + name: getattr(np, "arc" + name)
        for prefix in ["a", "arc"]
        for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
    },
    "ln": np.log,
    "cot": lambda z: 1 / np.tan(z),
    "sec": lambda z: 1 / np.cos(z),
    "csc": lambda z: 1 / np.sin(z),
    "coth": lambda z: 1 / np.tanh(z),
    "sech": lambda z: 1 / np.cosh(z),
    "csch": lambda z: 1 / np.sinh(z),
}
BESSEL: dict[str, Callable[..., Any]] = {
    **{f"bessel{kind}": getattr(special, f"{kind}v") for kind in "jyik"},
    **{name: getattr(special, name) for name in ["jv", "yv", "iv", "kv", "hankel1", "hankel2"]},
}
_ALL = OPERATORS | ELEMENTARY | BESSEL


def scalar(value: Any) -> Any:
    """A NumPy float if the value is real, else a NumPy complex.

    Dropping a zero imaginary part drops its sign too, which would otherwise pick the side of a
    branch cut: sqrt(-z) at z = 1 + 0i must be i.
    """
    return np.complex128(value) if value.imag else np.float64(value.real)


def apply(name: str, *arguments: Any) -> Any:
    """Apply an operation to results of `scalar`. A pole or an overflow gives inf or nan."""
    with np.errstate(all="ignore"):
        value = _ALL[name](*arguments)
        if np.isnan(value):  # Outside the real domain, as in sqrt(-1.0).
            value = _ALL[name](*arguments[:-1], np.complex128(arguments[-1]))
    return scalar(value)
