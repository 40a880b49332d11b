"""Problem files: T(z) = Σ function(z) · matrix and a region, in TOML."""

import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mri import regions
from mri.errors import InputError
from mri.io import expressions, petsc_binary, tables
from mri.io.matrices import looks_like_matrix
from mri.io.terms import Source, locate, mass_matrix, read_terms
from mri.io.text import decode, quote, suggest
from mri.io.vectors import read_columns
from mri.nearest import Nearest, Rightmost
from mri.parallel import Array

FORMAT_VERSION = 1

_MAX_BYTES = 2**20
_MOST_KEY_PARTS, _MOST_CONSTANTS = 8, 1000
"""The time to read either grows as the square of their number."""
_COUNTS = ("auto", "inertia", "winding", "probes")
_SHAPES: dict[str, Callable[..., regions.Region | Nearest | Rightmost]] = {
    "interval": lambda start, end: regions.Interval(start, end),
    "disk": regions.Disk,
    "rectangle": regions.Rectangle,
    "ellipse": regions.Ellipse,
    "bernstein": regions.Ellipse.bernstein,
    "polygon": regions.Polygon,
    "half_plane": regions.HalfPlane,
    "nearest": Nearest,
    "rightmost": Rightmost,
}
_RESPONSE_KEYS = ("start", "end", "points", "load", "spacing", "outputs", "factor")
_MOST_POINTS = 10**6
_TERM_KEYS = ("matrix", "function", "symmetric", "format", "first_index", "precision", "normalize")
_NO_EXPRESSIONS = ("matrix", *_TERM_KEYS[2:], "load", "outputs", "spacing")
_SYMMETRIES = {"true": "symmetric", "false": "general", "hermitian": "hermitian"}
_SPELLINGS = {
    "centre": "center",
    "disc": "disk",
    "loads": "load",
    "log": "logarithmic",
    "output": "outputs",
    "halfplane": "half_plane",
    "normalise": "normalize",
    "terms": "term",
}

# Strings and comments are matched so that what is inside them is left alone.
_PIECE = re.compile(
    r"""(?P<key>\b(?:matrix|loads?|outputs?)["']?[ \t]*=[ \t]*)"(?P<path>[^"\n]+)"|"""
    r"""\"\"\"[\s\S]*?\"\"\"|'''[\s\S]*?'''|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'|\#.*|"""
    rf"""(?<=[\s=\[,])(?P<number>[-+−–]?{expressions.NUMBER})(?=[ \t]*(?:[,\]}}#\n]|\Z))""",
    re.IGNORECASE,
)
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MOST_KEY_PARTS}}}")


class ResponseTable(NamedTuple):
    """The content of [response]. The loads are multiplied by `factor`; `record` describes it."""

    points: Array
    loads: Array
    outputs: Array
    factor: expressions.Expression
    record: dict[str, Any]


@dataclass(frozen=True)
class ProblemFile:
    """The content of a problem file; `terms` and `constants` describe it for the record.

    `inner` is the matrix in which to normalise the eigenvectors, if any. Only the one of
    `region` and `response` that was asked for is read.
    """

    matrices: list[Any]
    functions: list[expressions.Expression]
    region: Any
    count: str
    terms: list[dict[str, str]]
    constants: dict[str, complex]
    variable: str
    warnings: list[str]
    inner: Any
    response: ResponseTable | None = None


class _Scope(NamedTuple):
    """The names that an expression may use."""

    constants: dict[str, complex]
    variable: str


def read_problem(path: Path, heading: str = "region") -> ProblemFile:
    """Read a problem file and its matrices, or raise an `InputError` with file and place."""
    with _at(str(path)):
        keys = ("format_version", "variable", "region", "term", "constants", "search", "response")
        top = _table(_load(path), keys, required=(heading, "term"))
        if str(version := top.get("format_version", FORMAT_VERSION)) != str(FORMAT_VERSION):
            raise InputError(f"format_version is {version}, but only {FORMAT_VERSION} is known")
        variable = str(top.get("variable", "z")).strip()
        if not expressions.NAME.fullmatch(variable) or variable in expressions.BUILT_IN:
            raise InputError(f"variable: {quote(variable)} is built in or not a valid name")
        with _at("[constants]"):
            scope = _Scope(_constants(top, variable), variable)
        with _at("[region]"):
            region = _region(top["region"], scope) if heading == "region" else None
        with _at("[search]"):
            search = _table(top.get("search", {}), ["count"])
            count = _word("count", search.get("count", "auto"), _COUNTS)
        if not isinstance(top["term"], list) or not top["term"]:
            raise InputError("each term needs the heading [[term]], with double brackets")
        terms, sources, functions = [], [], []
        for number, given in enumerate(top["term"], 1):
            with _at(f"term {number}"):
                term = _table(given, _TERM_KEYS, required=_TERM_KEYS[:2])
                sources.append(_source(term))
                with _at("function"):
                    functions.append(_expression(term["function"], scope))
                terms.append(term | {"matrix": sources[-1].name, "function": functions[-1].text})
        if all(function.is_constant for function in functions):
            raise InputError(f"no term's function depends on {variable}")
        matrices, warnings = read_terms(sources, path.parent)
        inner = _inner(terms, matrices)
        response = None
        if heading == "response":
            with _at("[response]"):
                response = _response(top["response"], scope, path.parent, matrices[0].shape[0])
    return ProblemFile(matrices, functions, region, count, terms, *scope, warnings, inner, response)


def _response(given: Any, scope: _Scope, folder: Path, size: int) -> ResponseTable:
    table = _table(given, _RESPONSE_KEYS, required=_RESPONSE_KEYS[:4])
    with _at("start"):
        start = _number(table["start"], scope)
    with _at("end"):
        end = _number(table["end"], scope)
    with _at("points"):
        count = _whole(_number(table["points"], scope), _MOST_POINTS)
        if count == 1 and start != end:
            raise InputError("a range needs at least 2")
    spacing = _word("spacing", table.get("spacing", "linear"), ("linear", "logarithmic"))
    if spacing == "linear":
        points = np.linspace(start, end, count)
    elif start and (ratio := end / start).real > 0 and abs(ratio.imag) < 1e-12 * ratio.real:
        points = start * np.geomspace(1, ratio.real, count)
    else:
        raise InputError("logarithmic spacing needs a start and an end on one side of 0")
    with _at("factor"):
        factor = _expression(table.get("factor", 1), scope)
    with _at("load"):
        loads, load_names = _vectors(table["load"], folder, size)
    with _at("outputs"):
        outputs, names = (
            _vectors(table["outputs"], folder, size) if "outputs" in table else (loads, load_names)
        )
    record = {"start": start, "end": end, "points": count, "spacing": spacing}
    record |= {"load": load_names, "outputs": names, "factor": factor.text}
    return ResponseTable(points, loads, outputs, factor, record)


def _vectors(given: Any, folder: Path, size: int) -> tuple[Array, list[str]]:
    """The columns that files and numbers of unknowns stand for, and a name for each."""
    blocks, names = [], []
    for item in (given if isinstance(given, list) else [given]) or [None]:
        if isinstance(item, bool) or not isinstance(item, str | int | float) or item == "":
            raise InputError(
                "expected a file name in quotes, an unknown's number, or a list of them"
            )
        if re.fullmatch(rf"[-+]?{expressions.NUMBER}", name := str(item).strip()):
            with _at("the number of an unknown"):
                number = _whole(expressions.parse(name, {}, "z")(0.0), size)
            blocks.append(np.eye(size, 1, 1 - number))
            names.append(f"unknown {number}")
        else:
            blocks.append(read_columns(*locate(name, folder), size))
            width = blocks[-1].shape[1]
            names += [name] if width == 1 else [f"{name}, column {j + 1}" for j in range(width)]
    return np.hstack(blocks), names


def _whole(number: complex, most: int) -> int:
    if number.imag or not 1 <= number.real <= most or number.real % 1:
        raise InputError(f"expected a whole number from 1 to {most}, not {number:.10g}")
    return int(number.real)


def _inner(terms: list[dict[str, Any]], matrices: list[Any]) -> Any:
    """The matrix of the term that says normalize = true, if one does."""
    inner = None
    for number, (term, matrix) in enumerate(zip(terms, matrices, strict=True), 1):
        with _at(f"term {number}"):
            if _word("normalize", str(term.get("normalize", False)), ("true", "false")) == "false":
                continue
            if inner is not None:
                raise InputError("only one term may say normalize = true")
            inner = mass_matrix(matrix)
    return inner


def _source(term: dict[str, Any]) -> Source:
    if not isinstance(term["matrix"], str) or not term["matrix"].strip():
        raise InputError('matrix must be a file name in quotes, or "identity"')
    table = _word("format", term["format"], tables.FORMATS) if "format" in term else None
    first_index = symmetry = precision = None
    if "first_index" in term:
        first_index = int(_word("first_index", str(term["first_index"]), ("0", "1")))
    if "symmetric" in term:
        symmetry = _SYMMETRIES[_word("symmetric", str(term["symmetric"]), _SYMMETRIES)]
    if "precision" in term:
        precision = _word("precision", term["precision"], petsc_binary.SCALARS)
    return Source(term["matrix"].strip(), table, first_index, symmetry, precision)


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _load(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
        if looks_like_matrix(data[:4096]) or re.match(
            r"[-+\d\s.,;eE]{5}", decode(data[:64]).strip()
        ):
            raise InputError(
                "this is a matrix, not a problem file, which names matrices and a region; "
                "`python -m mri example` writes one to start from"
            )
        if len(data) > _MAX_BYTES:
            raise InputError("over 1 MiB, so not a problem file; matrices go in their own files")
        text = decode(data)
        if _DEEP_KEY.search(_PIECE.sub("_", text)):
            raise InputError(f"a dotted key may have at most {_MOST_KEY_PARTS} parts")
        return tomllib.loads(_PIECE.sub(_as_toml, text))
    except OSError as error:
        raise InputError(error.strerror) from None
    except tomllib.TOMLDecodeError as error:
        hint = "; text, expressions and complex numbers go in straight quotes, with no units"
        unquoted = str(error).startswith(("Invalid value", "Expected newline"))
        raise InputError(f"not valid TOML: {error}{hint if unquoted else ''}") from None
    except RecursionError:
        raise InputError("not valid TOML: nested too deeply") from None


def _as_toml(piece: re.Match[str]) -> str:
    """Mend what people write and TOML forbids or misreads."""
    if piece["number"]:  # 1.5D3, .5 and 5. are left to the parser of expressions.
        return f'"{piece["number"]}"'
    if piece["path"]:  # In "data\new.mtx" there is no line feed.
        path = re.sub(r"\\\\|\\(?!u[0-9a-fA-F]{4})", "/", piece["path"])
        return f'{piece["key"]}"{path}"'
    return piece[0]


def _plain(word: str) -> str:
    word = re.sub(r"[- ]", "_", word.strip().lower())
    return _SPELLINGS.get(word, word)


def _word(what: str, word: Any, known: Collection[str]) -> str:
    if _plain(str(word)) not in known:
        raise InputError(f"unknown {what} {quote(word)}; {suggest(str(word), known)}")
    return _plain(word)


def _table(given: Any, keys: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError(f"expected one table with the keys {', '.join(keys)}")
    table: dict[str, Any] = {}
    for key, value in given.items():
        if _plain(key) == "variable" and "variable" not in keys:
            raise InputError("variable must stand above the first heading")
        if (name := _word("key", key, keys)) in table:
            # [[term]] and [[Term]] are different arrays to TOML.
            if name != "term" or not (isinstance(value, list) and isinstance(table[name], list)):
                raise InputError(f"{name} is given twice")
            value = table[name] + value
        table[name] = value
    if missing := [key for key in required if key not in table]:
        raise InputError(f"{missing[0]} is missing")
    return table


def _expression(value: Any, scope: _Scope) -> expressions.Expression:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f'expected a number or an expression such as "1 + 2i": {quote(value)}')
    return expressions.parse(str(value), *scope)


def _number(value: Any, scope: _Scope) -> complex:
    expression = _expression(value, scope)
    if not expression.is_constant:
        raise InputError(f"this must not depend on {scope.variable}")
    return expression(0.0)


def _constants(top: dict[str, Any], variable: str) -> dict[str, complex]:
    given = top.get("constants", {})
    if not isinstance(given, dict):
        raise InputError("expected one table of names and values")
    if len(given) > _MOST_CONSTANTS:
        raise InputError(f"there are {len(given):,}, but at most {_MOST_CONSTANTS:,} are allowed")
    used = set(_names(top))
    reserved = {variable, *expressions.BUILT_IN}
    constants: dict[str, complex] = {}
    for name, value in given.items():
        if not expressions.NAME.fullmatch(name) or name in reserved:
            raise InputError(f"{quote(name)} is built in or not a valid name; choose another")
        with _at(name):
            constants[name] = _number(value, _Scope(constants, variable))
        # G and g may be two constants, so case is ignored only for a key that is never used as is.
        if name not in used:
            others = [word for word in used - reserved - set(given) if word.lower() == name.lower()]
            if len(others) == 1:
                constants[others[0]] = constants.pop(name)
    return constants


def _names(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from expressions.NAME.findall(re.sub(rf"\b{expressions.NUMBER}", "", value))
    elif isinstance(value, dict):
        yield from _names(
            [item for key, item in value.items() if _plain(key) not in _NO_EXPRESSIONS]
        )
    elif isinstance(value, list):
        for item in value:
            yield from _names(item)


def _region(given: Any, scope: _Scope) -> regions.Region | Nearest | Rightmost:
    named = given if isinstance(given, dict) else {}
    shapes = [value for key, value in named.items() if _plain(key) == "shape"]
    if not shapes:
        raise InputError(f"expected one table with the key shape: {', '.join(_SHAPES)}")
    shape = _SHAPES[_word("shape", shapes[0], _SHAPES)]
    parameters = inspect.signature(shape).parameters
    required = [name for name, p in parameters.items() if p.default is p.empty]
    values: dict[str, Any] = {}
    for key, value in _table(given, ["shape", *parameters], required).items():
        with _at(key):
            if key == "vertices" and isinstance(value, list):
                values[key] = tuple(_number(vertex, scope) for vertex in value)
            elif key == "within":
                values[key] = _region(value, scope)
            elif key == "count":
                number = complex(_number(value, scope))
                values[key] = int(number.real) if number == round(number.real) else number.real
            elif key != "shape":
                values[key] = _number(value, scope)
    return shape(**values)
