"""Text as editors and operating systems save it."""

import codecs
import difflib
from collections.abc import Iterable, Iterator
from typing import IO

from mri.errors import InputError
from mri.io import limits

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {"\r\n": "\n", "\r": "\n", "\u00a0": " ", "\ufeff": "", "\u200b": ""}
_DASHES = ("\u2212", "\u2013")  # What a minus sign becomes when it is copied from a paper.
_BLOCK, _LONGEST_LINE = 2**22, 2**24


def blocks(file: IO[bytes]) -> Iterator[bytes]:
    """A file's lines, many at a time, in UTF-8 with plain spaces, minus signs and line feeds."""
    data = file.read(_BLOCK)
    encoding = _encoding(data)
    decoder = encoding and codecs.getincrementaldecoder(encoding)("replace")
    rest, size = b"", 0
    while data or rest:
        last, data = not data, decoder.decode(data).encode() if decoder else data
        # Gigabytes of blanks, or of one line, fit in a small gzip file.
        if len(data) >= _BLOCK // 4 and data.isspace():
            raise InputError("it has megabytes of blanks in a row, so it is no matrix")
        limits.check_bytes((size := size + len(data)) / 4)
        end = len(data) if last else (data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1)
        block, rest = (
            (rest + memoryview(data)[:end], data[end:]) if end or last else (b"", rest + data)
        )
        if len(rest) > _LONGEST_LINE:
            raise InputError(f"it has a line of over {_LONGEST_LINE >> 20} MiB, so it is no matrix")
        if last or not block.isascii():
            block = plain_minus(_plain(block, None)).encode()
        elif b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        yield block + b"\n" if last else block
        data = file.read(_BLOCK)


def whole(file: IO[bytes]) -> str:
    """All of its `blocks`."""
    parts, size = [], 0
    for block in blocks(file):
        limits.check_bytes(4 * (size := size + len(block)))
        parts.append(block.decode())
    return "".join(parts)


def decode(data: bytes) -> str:
    """The text of a file, with plain spaces and line feeds."""
    return _plain(data, _encoding(data))


def _encoding(head: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head[:2].count(0) == 1:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    return encoding


def _plain(data: bytes, encoding: str | None) -> str:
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
