import cmath
import math
import pickle
import random

import pytest
from scipy import special

from mri import InputError
from mri.io.expressions import MAX_LENGTH, MAX_NESTING, parse
from mri.io.functions import BESSEL, ELEMENTARY


@pytest.mark.parametrize(
    ("text", "z", "value"),
    [
        ("1 + 2*z - 6/z/3", 2.0, 4.0),
        ("-z^2", 3.0, -9.0),
        ("2^z^2", 3.0, 512.0),
        ("2**-z*4", 1.0, 2.0),
        ("z^3", -2.0, -8.0),
        ("1.5D3 + 2d-1 + .5 + 5. + 1E1", 0.0, 1515.7),
        ("1234567890123456789012345 * z", 1.0, 1.234567890123456789e24),
        ("1i + 2j + i*z + j + 1e1I", 3.0, 17j),
        ("i * i * z", 1.0, -1.0),
        ("−z\t+\n1", 3.0, -2.0),
        ("EXP(i*pi) + log(e)*z", 3.0, 2 + cmath.exp(1j * math.pi).imag * 1j),
        ("sqrt(z)", -1.0, 1j),
        ("sqrt(-z)", 1 + 0j, 1j),
        ("sqrt(z)", complex(-4, -0.0), 2j),
        ("sqrt(z)", complex(-4, -1e-300), -2j),
        ("sqrt(1/z)", -4 + 0j, 0.5j),
        ("log(z)", -1.0, math.pi * 1j),
        ("z^(1/3)", -8.0, 1 + 3**0.5 * 1j),
        ("acosh(z)", 0.0, math.pi / 2 * 1j),
        ("besselj(0.5, z)", 1.0, (2 / math.pi) ** 0.5 * math.sin(1)),
        ("besselk(1/2, z)", -1.0, -1j * (math.pi / 2) ** 0.5 * math.e),
        ("bessely(0, z)", -1.0, complex(special.y0(1), 2 * special.j0(1))),
        ("hankel1(0, z)", 2.0, complex(special.j0(2), special.y0(2))),
        ("besseli(0, z)", 2.0, float(special.i0(2))),
    ],
)
def test_values(text, z, value):
    found = pickle.loads(pickle.dumps(parse(text)))(z)
    assert found == pytest.approx(value, rel=1e-13)
    assert type(found) is type(value)


@pytest.mark.parametrize("name", sorted(set(ELEMENTARY) & set(dir(cmath))))
@pytest.mark.parametrize("z", [0.3, -2.5, 2.5, 0.4 - 1.2j])
def test_functions_take_principal_values(name, z):
    assert parse(f"{name}(z)")(z) == pytest.approx(getattr(cmath, name)(z), rel=1e-13)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["1/z", "i/z", "z^-1", "cot(z)", "log(z)", "exp(1e3 + z)"])
@pytest.mark.parametrize("zero", [0.0, 0j])
def test_a_pole_gives_a_value_that_is_not_finite(text, zero):
    assert not cmath.isfinite(parse(text)(zero))


def test_a_constant_may_share_a_function_s_name():
    assert parse("gamma * gamma(z) + E", {"gamma": 2.0, "E": 1j})(4.0) == 12 + 1j


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the end.*expected a number"),
        ("2z", r"column 2.*\* is missing before 'z'"),
        ("z(z + 1)", r"\* is missing"),
        ("(z + 1", r"the end.*expected '\)'"),
        ("z)", r"column 2.*unexpected '\)'"),
        ("1,5 * z", "unexpected ','"),
        ("sqr(z)", "did you mean 'sqrt'"),
        ("E * z", "unknown name 'E'"),
        ("sin z", "parentheses"),
        ("abs(z)", "not analytic"),
        ("besselj(z)", r"besselj\(order, z\)"),
        ("besselj(1 + z, 1)", "constant order"),
        ("z + 1/0", "infinite or undefined"),
        ("9^9^9^9", "infinite or undefined"),
        ("z.real", "unexpected '.'"),
        ("__import__('os')", "unknown function"),
        ("(" * 1000 + "z" + ")" * 1000, f"nested more than {MAX_NESTING}"),
        ("-" * 1000 + "z", "nested"),
        ("z^" * 1000 + "z", "nested"),
        ("z+" * MAX_LENGTH + "z", f"limit is {MAX_LENGTH}"),
    ],
    ids=lambda value: value[:20],
)
def test_errors_name_the_cause_and_the_place(text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_the_limits_can_be_reached():
    assert parse("(" * MAX_NESTING + "z" + ")" * MAX_NESTING)(2.0) == 2
    assert parse("+z" * (MAX_LENGTH // 2))(1.0) == MAX_LENGTH // 2


def arithmetic(rng, depth):
    """A random expression that Python reads as we do, with few parentheses."""
    if depth == 0:
        return rng.choice(["z", "z", "0.5", "3.0", "2j"])
    left, right = arithmetic(rng, depth - 1), arithmetic(rng, rng.randrange(depth))
    forms = ["{}+{}", "{}-{}", "{}*{}", "{}/{}", "-{}*{}", "({})*({})", "({})**2+{}", "{}/z**-{}"]
    return rng.choice(forms).format(left, right)


def test_precedence_is_python_s():
    rng = random.Random(0)
    z = 0.7 + 0.2j
    for _ in range(500):
        text = arithmetic(rng, 3)
        assert parse(text)(z) == pytest.approx(eval(text, {"z": z}), rel=1e-9, abs=1e-12), text


@pytest.mark.filterwarnings("error")
def test_fuzz_gives_numbers_or_clear_errors():
    rng = random.Random(0)
    atoms = ["z", "z", "i", "pi", "0", "1", "2.5", "1e308", "1d-320", "3j", "(z)", "(-z)"]
    noise = [*"()(),.+-*/^ e\\'\0\n²٣é[", "**", "1e", "nan", "0x1f", "9" * 400, ""]

    def grow(depth):
        if depth == 0:
            return rng.choice(atoms)
        call = rng.choice([*(f"{f}(" for f in ELEMENTARY), *(f"{f}(1.5," for f in BESSEL)])
        return f"{call}{grow(depth - 1)}){rng.choice('+-*/^')}{grow(rng.randrange(depth))}"

    parsed = refused = 0
    for _ in range(3000):
        text = grow(rng.randrange(4))
        for _ in range(rng.randrange(3)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(noise) + text[at + rng.randrange(2) :]
        try:
            function = parse(text)
        except InputError as error:
            assert str(error).startswith("at ") and "\n" not in str(error)
            refused += 1
        else:
            for z in (0.0, -1.0, 1e300, 2 - 3j, 1e200j):
                assert type(function(z)) in (float, complex)
            parsed += 1
    assert parsed > 500 and refused > 500
