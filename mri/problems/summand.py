"""Problems of one size add."""

from typing import Any


class Summand:
    """Gives `+` to a kind of problem. The other side may be a problem or a constant matrix."""

    __array_ufunc__ = None  # Or NumPy would add the problem to each entry.

    def __add__(self, other: Any) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: Any) -> Any:
        return self if isinstance(other, int) and other == 0 else Sum(other, self)


class Sum(Summand):
    """A problem for `solve`. If it has a `Form`, the first one's conditions hold for all parts."""

    def __init__(self, *parts: Any) -> None:
        self.parts: tuple[Any, ...] = tuple(
            one for part in parts for one in (part.parts if isinstance(part, Sum) else [part])
        )

    def functions(self, result: Any) -> list[Any]:
        """As that of the `Form`."""
        return self._form().functions(result)

    def write(self, result: Any, path: Any) -> None:
        """As that of the `Form`."""
        self._form().write(result, path)

    def _form(self) -> Any:
        for part in self.parts:
            if callable(getattr(part, "functions", None)):
                return part
        raise AttributeError("only a sum that has a Form gives Functions")
