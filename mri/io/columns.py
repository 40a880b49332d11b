"""Tables of triplets whose header names the columns, in any order and among others."""

import csv
import re
from typing import NamedTuple

from mri.errors import InputError
from mri.io.text import quote

_SUFFIX = "(?:s|id|idx|ind|index|indices|no|number)?"
_INDICES = ((f"i?row{_SUFFIX}", f"[ij]?col(?:umn)?{_SUFFIX}"), ("i", "j"))
_VALUE = "val|values?|data|entry|re|real(?:part)?|val(?:ue)?re(?:al)?"
_IMAGINARY = "im|imag(?:inary)?(?:part)?|val(?:ue)?im(?:ag)?"
_NAMELESS = r"|unnamed\d*"
"""pandas numbers the rows in such a column."""


class Header(NamedTuple):
    """The `names` as they are written, and the places of the row and the column among them."""

    names: list[str]
    separator: str | None
    row: int
    column: int

    @classmethod
    def of(cls, line: str) -> "Header | None":
        """None unless the line names a row and a column. It may be a comment, as NumPy's is."""
        line = re.sub(r"^\s*[#%]+ *", "", line)
        separator = next((mark for mark in ";,\t" if mark in line.strip()), None)
        names = _cells(line, separator)
        while names and not names[-1]:
            names.pop()
        # Abaqus's rows and columns have two numbers each, and "3 rows 3 columns" is a title.
        if _matching(names, ".*dof.*" if separator else r".*dof.*|\d+"):
            return None
        for patterns in _INDICES:
            rows, columns = (_matching(names, pattern) for pattern in patterns)
            if len(rows) == len(columns) == 1 and len(names) > 2:
                return cls(names, separator, rows[0], columns[0])
        return None

    def others(self) -> list[int]:
        """The places of the named columns that are no indices."""
        taken = [self.row, self.column, *_matching(self.names, _NAMELESS)]
        return [k for k in range(len(self.names)) if k not in taken]

    def values(self) -> list[int]:
        """The places of the value, or of its two parts. There are none if the names do not tell."""
        real, imaginary = _matching(self.names, _VALUE), _matching(self.names, _IMAGINARY)
        real = real or [k for k in self.others() if k not in imaginary]
        return real + imaginary if len(real) == 1 and len(imaginary) <= 1 else []

    def fits(self, line: str, places: list[int]) -> bool:
        """Whether a line has a cell for each name."""
        return self._fits(_cells(line, self.separator), places)

    def select(self, line: str, number: int, places: list[int]) -> list[str]:
        """These cells of the line with this number."""
        if not self._fits(cells := _cells(line, self.separator), places):
            raise InputError(
                f"line {number} ({quote(line.strip())}): {len(cells)} cells, but the header names "
                f"{len(self.names)}"
            )
        return [cells[k] for k in places]

    def _fits(self, cells: list[str], places: list[int]) -> bool:
        width = len(self.names)
        if len(cells) <= width or any(cells[width:]):
            return len(cells) == width
        # It ends in separators, unless a decimal comma has pushed its empty cells along.
        return self.separator != "," or not cells[max(places) + 1].isdecimal()


def _cells(line: str, separator: str | None) -> list[str]:
    line = line.strip(" ") if separator else " ".join(line.split())
    cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    return [cell.strip(' \t"') for cell in cells]


def _matching(names: list[str], pattern: str) -> list[int]:
    """The places of the names that match, whatever their case, punctuation and units."""
    plain = (re.sub(r"\([^()]*\)|\[[^\[\]]*\]|[\W_]", "", name).lower() for name in names)
    return [k for k, name in enumerate(plain) if re.fullmatch(pattern, name)]
