"""How large a matrix file may be."""

import functools

from mri.errors import InputError
from mri.machine import node_memory, process_memory

_BYTES_PER_ROW = 1000
"""Some sixty complex vectors: less than any search needs."""


@functools.cache
def memory() -> float:
    return min(node_memory(), process_memory())


def check_rows(rows: float) -> None:
    if rows * _BYTES_PER_ROW > memory():
        raise InputError(f"it claims {rows:.0f} rows, too many for {_available()}")


def check_bytes(size: float) -> None:
    """Of content that is held whole, and converted."""
    if 4 * size > memory():
        raise InputError(f"its content takes over a quarter of {_available()}")


def _available() -> str:
    return f"the {memory() / 2**30:.3g} GiB of memory"
