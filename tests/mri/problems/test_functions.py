"""Each of UFL's functions in a form, against NumPy and SciPy.

One form holds a sum of them all, and a vector of weights picks one, so that little is compiled.
"""

from functools import partial

import numpy as np
import pytest
from scipy import special

import mri

pytest.importorskip("mpi4py.MPI")
pytest.importorskip("dolfinx")

from mpi4py import MPI

import ufl
from dolfinx import default_scalar_type, fem, mesh

COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)


def bessel(kind, order):
    exact = getattr(special, f"{kind.lower()}v")
    return partial(getattr(ufl, f"bessel_{kind}"), order), partial(exact, order)


def of_real_part(symbolic, exact):
    return lambda w: symbolic(ufl.real(w)), lambda w: exact(w.real)


ELEMENTARY = {
    **{
        name: (getattr(ufl, name), getattr(np, name))
        for name in "sqrt exp sin cos tan sinh cosh tanh asin acos atan".split()  # noqa: SIM905
    },
    "ln": (ufl.ln, np.log),
    "w**1.5": (lambda w: w**1.5,) * 2,
    "2**w": (lambda w: 2**w,) * 2,
    "1.5**w": (lambda w: 1.5**w,) * 2,
    "w**w": (lambda w: w**w,) * 2,
}
REAL_IN_C = {"erf": (ufl.erf, special.erf), "J2": bessel("J", 2), "Y0": bessel("Y", 0)}
NOT_IN_C = {
    **{"J1.5": bessel("J", 1.5), "Y-0.5": bessel("Y", -0.5), "I0": bessel("I", 0)},
    **{"I0.3": bessel("I", 0.3), "K1": bessel("K", 1), "K2.5": bessel("K", 2.5)},
    "K0(I0)": (
        lambda w: ufl.bessel_K(0, ufl.bessel_I(0, w)),
        lambda w: special.kv(0, special.iv(0, w)),
    ),
}
NOT_ANALYTIC = {
    "abs": (abs, abs),
    "conj": (ufl.conj, np.conj),
    "sign": of_real_part(ufl.sign, np.sign),
    "atan2": of_real_part(lambda w: ufl.atan2(w, -2), lambda w: np.arctan2(w, -2)),
    "min": of_real_part(lambda w: ufl.min_value(w, 0.1), lambda w: min(w, 0.1)),
    "max": of_real_part(lambda w: ufl.max_value(w, 0.1), lambda w: max(w, 0.1)),
    "if": of_real_part(
        lambda w: ufl.conditional(ufl.And(w > 0, ufl.Not(w >= 1)), 2 * w, w),
        lambda w: 2 * w if 0 < w < 1 else w,
    ),
    **({"imag": (ufl.imag, np.imag)} if COMPLEX else {}),
}


@pytest.fixture(scope="module")
def cell():
    """One unknown, and one quadrature point at x = 1/2, so that T is the integrand there."""
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    space = fem.functionspace(domain, ("DG", 0))
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    z = fem.Constant(domain, default_scalar_type(1))
    return domain, z, lambda factor: mri.Form(factor * product * ufl.dx(degree=1), z)


def errors(cell, cases, point):
    """Each case is an expression and its value where z is the point."""
    domain, _, problem_with = cell
    weights = fem.Constant(domain, np.ones(len(cases), default_scalar_type))
    # As a denominator the sum is one factor, and not one for each term.
    problem = problem_with(1 / (9 + sum(weights[k] * e for k, (e, _) in enumerate(cases.values()))))
    found = {}
    for choice, (name, (_, exact)) in zip(np.eye(len(cases)), cases.items(), strict=True):
        weights.value = choice
        found[name] = abs(1 / problem.rows(point)[0, 0] - 9 - exact)
    return {name: error for name, error in found.items() if not error < 1e-12}


def test_functions_in_a_scalar_factor(cell):
    domain, z, _ = cell
    point, c = 0.6 - 0.3j, fem.Constant(domain, 0.4 + 0.2j)
    analytic = ELEMENTARY | REAL_IN_C | NOT_IN_C
    cases = {f"{name} of z": (f(z), g(point)) for name, (f, g) in analytic.items()}
    cases |= {name: (f(c), g(0.4 + 0.2j)) for name, (f, g) in (analytic | NOT_ANALYTIC).items()}
    assert errors(cell, cases, point) == {}


def test_functions_of_the_position(cell):
    domain, z, _ = cell
    point, x = (0.6 - 0.3j if COMPLEX else 0.6), ufl.SpatialCoordinate(domain)[0]
    functions = ELEMENTARY | NOT_ANALYTIC | {k: of_real_part(*v) for k, v in REAL_IN_C.items()}
    cases = {name: (f(z * x), g(point / 2)) for name, (f, g) in functions.items()}
    cases |= {name: (x * f(z), g(point) / 2) for name, (f, g) in NOT_IN_C.items()}
    cases["x**z"] = x**z, 0.5**point
    assert errors(cell, cases, point) == {}


def test_what_ffcx_would_get_wrong_is_refused_by_name(cell):
    domain, z, problem_with = cell
    w = z * ufl.SpatialCoordinate(domain)[0]
    refused = {"bessel_I": ufl.bessel_I(0, w), "bessel_K": ufl.bessel_K(1, w)}
    refused["bessel_Y.*integer orders"] = ufl.bessel_Y(0.5, w)
    if COMPLEX:
        refused |= {"bessel_J.*ufl.real": ufl.bessel_J(0, w), "erf": ufl.erf(w)}
        refused["atan2"] = ufl.atan2(w, 1)
    for name, factor in refused.items():
        with pytest.raises(mri.InputError, match=f"argument of ufl.{name}"):
            problem_with(factor)
