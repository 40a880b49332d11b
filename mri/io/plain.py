"""A check, quicker than any parser, that a text has nothing but numbers as C spells them.

Each kind of character becomes a stream of bits, one for each position. A shift then steps to the
next character, and the carry of an addition steps over a whole run of digits (Cameron et al.,
"Parallel scanning with bitstream addition", Euro-Par 2011).
"""

import numpy as np

from mri.parallel import Array

_RUN = 2**19
"""So many characters at a time stay in the cache."""


def plain_lines(block: bytes, fields: int) -> int | None:
    """The number of lines, if they have `fields` numbers each on average; otherwise None."""
    lines = start = 0
    while start < len(block):
        end = block.find(b"\n", min(start + _RUN, len(block) - 1)) + 1
        if (count := _count(np.frombuffer(block, np.uint8, end - start, start), fields)) is None:
            return None
        lines, start = lines + count, end
    return lines


def _count(codes: Array, fields: int) -> int | None:
    streams = np.zeros((7, len(codes) // 64 + 1), "<u8")
    for stream, character in zip(streams.view(np.uint8), b"0\n .e-+", strict=True):
        marks = codes - np.uint8(ord("0")) < 10 if character == ord("0") else codes == character
        stream[: (len(codes) + 7) // 8] = np.packbits(marks, bitorder="little")
    digit, newline, space, point, letter, minus, plus = streams
    blank, sign = newline | space, minus | plus
    filled = digit | point | letter | sign
    after_letter, inside = _next(letter), _next(filled)
    wrong = sign & inside & ~after_letter
    wrong |= after_letter & ~(digit | sign) | _next(sign) & ~(digit | point)
    wrong |= _past(_next(point), digit) & point
    wrong |= _past(after_letter, digit | sign) & (point | letter)
    known, lines, numbers = np.bitwise_count([filled | blank, newline, inside & blank]).sum(1, "u4")
    # A carry crosses one word, and no more.
    if known != len(codes) or wrong.any() or not (~filled).all():
        return None
    return int(lines) if numbers == fields * lines else None


def _next(stream: Array) -> Array:
    shifted = stream << 1
    shifted[1:] |= stream[:-1] >> 63
    return shifted


def _past(starts: Array, run: Array) -> Array:
    """The first position from each start that is not in the run."""
    total = starts + run
    total[1:] += total[:-1] < run[:-1]
    return total & ~run
