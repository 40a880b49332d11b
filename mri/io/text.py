"""Text as editors and operating systems save it."""

import codecs
import difflib
from collections.abc import Iterable

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\ufeff": "", "\u200b": ""}
_DASHES = ("\u2212", "\u2013")  # What a minus sign becomes when it is copied from a paper.


def decode(data: bytes) -> str:
    """The text of a file, with plain spaces and line feeds."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers and keywords are ASCII, so the wrong code page cannot change a result.
        text = data.decode(encoding or "cp1252", errors="replace")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return text.rstrip("\x1a")


def plain_minus(text: str) -> str:
    """The text with the ASCII minus sign in place of its typeset forms."""
    for dash in _DASHES:
        text = text.replace(dash, "-")
    return text


def quote(value: object) -> str:
    """The user's text, short enough for a one-line message."""
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def suggest(word: str, known: Iterable[str]) -> str:
    """The known word that was probably meant, or else all of them."""
    by_case = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower(), by_case, 1, 0.7):
        return f"did you mean {by_case[close[0]]!r}?"
    return f"expected one of: {', '.join(by_case.values())}"
