"""Arithmetic in z, parsed from text and never run as code."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from mri.errors import InputError
from mri.io.functions import BESSEL, ELEMENTARY, apply, scalar
from mri.io.text import plain_minus, quote, suggest

MAX_LENGTH = 4000
MAX_NESTING = 50
MAX_ORDER = 1000
BUILT_IN = {"i": 1j, "j": 1j, "pi": math.pi, "π": math.pi, "e": math.e}
NAME = re.compile(r"[^\W\d]\w*")
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"

_TOKEN = re.compile(rf"{NUMBER}(?:[ijIJ](?!\w))?|{NAME.pattern}|\*\*|\.[*/^]|\S")
_UNIT = re.compile(r"[kMGT]?(?:Hz|hz|Pa|N)|[mµμunck]?[sm]|kg|rad|rpm|deg|°")
_NO_UNITS = "write plain numbers in the units of the matrices, such as 5e3 for 5 kHz"
_NOT_ANALYTIC = {"abs", "real", "imag", "re", "im", "conj", "arg", "angle", "sign", "min", "max"}

_Step = tuple[str, Any]
"""("number", its value), ("z", None), or an operation and how many arguments it takes."""


@dataclass(frozen=True)
class Expression:
    """A function of z, as a program for a stack. Its value is a float whenever it is real."""

    text: str
    steps: tuple[_Step, ...]

    def __call__(self, z: complex) -> complex:
        stack: list[Any] = []
        for name, detail in self.steps:
            if name == "number":
                stack.append(detail)
            elif name == "z":
                stack.append(scalar(z))
            else:
                stack[-detail:] = [apply(name, *stack[-detail:])]
        return stack[0].item()

    @property
    def is_constant(self) -> bool:
        """Whether z does not occur."""
        return all(name != "z" for name, _ in self.steps)


def parse(
    text: str, constants: Mapping[str, complex] | None = None, variable: str = "z"
) -> Expression:
    """Parse a function of z, or raise an `InputError` that gives the column."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}")
    reader = _Reader(text, {**BUILT_IN, **(constants or {})}, variable)
    reader.sum()
    reader.expect("")
    return Expression(text, tuple(reader.steps))


class _Reader:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, constants: Mapping[str, complex], variable: str) -> None:
        self.text, self.constants, self.variable = text, constants, variable
        found = _TOKEN.finditer(plain_minus(text))
        # MATLAB's .* is * for a scalar.
        self.tokens = [(re.sub(r"^\.(?=[*/^])", "", t[0]), t.start()) for t in found]
        self.tokens.append(("", len(text)))
        self.position = 0
        self.depth = 0
        self.steps: list[_Step] = []

    def sum(self) -> None:
        self.product()
        while sign := self.take("+", "-"):
            self.product()
            self.emit(sign, 2)

    def product(self) -> None:
        self.signed()
        while sign := self.take("*", "/"):
            self.signed()
            self.emit(sign, 2)

    def signed(self) -> None:
        # Every kind of nesting passes through here.
        if self.depth > MAX_NESTING:
            self.fail(f"nested more than {MAX_NESTING} deep")
        self.depth += 1
        if sign := self.take("+", "-"):
            self.signed()
            if sign == "-":
                self.emit("negative", 1)
        else:
            self.atom()
            if self.take("^", "**"):
                self.signed()
                self.emit("^", 2)
        self.depth -= 1

    def atom(self) -> None:
        word = self.word
        if self.take("("):
            self.sum()
            self.expect(")")
        elif re.match(NUMBER, word):
            size = float(word.rstrip("ijIJ").lower().replace("d", "e"))
            self.number(complex(0, size) if word[-1] in "ijIJ" else size)
            self.position += 1
        elif not NAME.fullmatch(word):
            self.fail("expected a number, a name or '('")
        elif self.tokens[self.position + 1][0] == "(" and word.lower() in ELEMENTARY | BESSEL:
            self.call(word.lower())
        elif word == self.variable:
            self.steps.append(("z", None))
            self.position += 1
        elif word in self.constants:
            self.number(self.constants[word])
            self.position += 1
        elif word.lower() in _NOT_ANALYTIC:
            self.fail(f"{word} is not analytic, so T may not use it")
        elif word.lower() in ELEMENTARY | BESSEL:
            self.fail(f"{word} is a function, and needs its argument in parentheses")
        elif self.tokens[self.position + 1][0] == "(":
            self.fail(f"unknown function {quote(word)}; {suggest(word, ELEMENTARY | BESSEL)}")
        else:
            self.fail(f"unknown name {quote(word)}; {self.advice(word)}")

    def advice(self, name: str) -> str:
        guess = suggest(name, [self.variable, *self.constants])
        if guess.endswith("?"):
            return guess
        if len(name) > 1 and _UNIT.fullmatch(name):
            return _NO_UNITS
        return (
            f'the eigenvalue is called {self.variable}, unless variable = "{name}" stands above '
            "the first heading, and other names need a value under [constants]"
        )

    def call(self, name: str) -> None:
        self.position += 2
        self.sum()
        if name in BESSEL:
            kind, order = self.steps[-1]
            if kind != "number" or order.imag or abs(order) > MAX_ORDER or not self.take(","):
                self.fail(f"write {name}(order, z), with a real constant order up to {MAX_ORDER}")
            self.sum()
        self.expect(")")
        self.emit(name, 2 if name in BESSEL else 1)

    def emit(self, name: str, count: int) -> None:
        """Add an operation, or its value if all its arguments are known."""
        arguments = self.steps[-count:]
        if all(kind == "number" for kind, _ in arguments):
            del self.steps[-count:]
            self.number(apply(name, *(value for _, value in arguments)))
        else:
            self.steps.append((name, count))

    def number(self, value: complex) -> None:
        if not np.isfinite(value):
            self.fail("a constant is infinite or undefined")
        self.steps.append(("number", scalar(value)))

    @property
    def word(self) -> str:
        return self.tokens[self.position][0]

    def take(self, *words: str) -> str:
        word = self.word
        if word not in words:
            return ""
        self.position += 1
        return word

    def expect(self, word: str) -> None:
        if self.word == word:
            self.position += 1
        elif _UNIT.fullmatch(self.word) and self.word not in (self.variable, *self.constants):
            self.fail(f"{quote(self.word)} looks like a unit; {_NO_UNITS}")
        elif self.word == "(" or re.match(r"\w", self.word):
            self.fail(f"an operator such as * is missing before {quote(self.word)}")
        else:
            self.fail(f"unexpected {self.word!r}" if self.word else f"expected {word!r}")

    def fail(self, problem: str) -> NoReturn:
        column = self.tokens[min(self.position, len(self.tokens) - 1)][1]
        place = f"column {column + 1}" if column < len(self.text) else "the end"
        raise InputError(f"at {place} of {quote(self.text)}: {problem}")
