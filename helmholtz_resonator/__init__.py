"""The neck widths at which a Helmholtz resonator resonates: an application of `mri`."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from helmholtz_resonator.model import Resonator

__all__ = ["Resonator"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command can say what is missing when DOLFINx is.
    if name == "Resonator":
        from helmholtz_resonator.model import Resonator

        return Resonator
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
