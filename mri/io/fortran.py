"""Numbers as Fortran writes them, and the fields that one of its formats lays out."""

import re
from itertools import cycle
from typing import NamedTuple

_GROUP = re.compile(r"(\d{0,3})\(([^()]*)\)")
_ITEM = re.compile(
    r"(?:(?P<scale>[-+]?\d+)P)?(?P<repeat>\d{0,3})"
    r"(?:(?P<letter>I|E[SN]|[EDFG])(?P<width>[1-9]\d*)(?:\.(?P<decimals>\d+)(?:E\d)?)?"
    r"|(?P<skip>X)|S[PS]?|BN|)"
)
_LONGEST = 10_000
"""No format for one line is longer, with its groups written out."""


class Format(NamedTuple):
    """The blanks before each field of a line, and its width. There are none if it is not known.

    On input, Fortran divides a number with no exponent by a power of ten if the format is
    `scaled`, and one with no point if the format has `decimals`.
    """

    fields: list[tuple[int, int]]
    scaled: bool = False
    decimals: bool = False

    @classmethod
    def of(cls, descriptor: str) -> "Format":
        """From a text in capitals with no blanks, such as (1P,3(1X,E14.7))."""
        while (group := _GROUP.search(descriptor)) and len(descriptor) < _LONGEST:
            items = f",{group[2]}," * int(group[1] or 1)
            descriptor = descriptor[: group.start()] + items + descriptor[group.end() :]
        fields: list[tuple[int, int]] = []
        skip, scale, scaled, decimals = 0, 0, False, False
        for text in descriptor.split(","):
            if not (item := _ITEM.fullmatch(text)) or len(fields) > _LONGEST:
                return cls([])
            scale, repeat = int(item["scale"] or scale), int(item["repeat"] or 1)
            if item["skip"]:
                skip += repeat
            elif item["width"]:
                fields += [(skip, int(item["width"]))] + [(0, int(item["width"]))] * (repeat - 1)
                skip = 0
                # G writes a number with no exponent as it is, whatever the scale.
                scaled |= scale != 0 and item["letter"] != "G"
                decimals |= int(item["decimals"] or 0) > 0
        return cls(fields, scaled, decimals)

    def cut(self, line: str, repeated: bool) -> list[str]:
        """The fields of a line. What follows the last is left out, unless they are `repeated`."""
        found, start, line = [], 0, line.rstrip()
        for skip, width in cycle(self.fields) if repeated else self.fields:
            if (start := start + skip) >= len(line):
                break
            found.append(line[start : start + width].strip())
            start += width
        return found


def with_signed_exponents(text: str) -> str:
    """With 0.1E+01 for the 0.1E 01 of old compilers. The columns stay as they are."""
    return re.sub(r"(?<=[\d.][EDQedq]) (?=\d)", "+", text)


def as_c(numbers: str) -> str:
    """Numbers, one to a line, with E for the D or Q of an exponent and for the gap in 0.1-100."""
    numbers = numbers.upper().replace("D", "E").replace("Q", "E")
    return re.sub(r"(?<=[\d.])(?=[-+]\d{1,3}$)", "E", numbers, flags=re.MULTILINE)
