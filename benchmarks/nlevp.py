"""76 problems of the NLEVP collection, each with a region and the eigenvalues in it.

T. Betcke, N. J. Higham, V. Mehrmann, C. Schröder and F. Tisseur, NLEVP: a collection of nonlinear
eigenvalue problems, ACM Trans. Math. Software 39 (2013); extended by Higham, Negri Porzio and
Tisseur. The matrices are not part of this project. `MRI_NLEVP_DATA` names a folder with a MATLAB
file for each problem, which holds A0, A1, ...; a term of low rank may be given as Lk and Rk.

`nlevp.json` has rows of (real part, imaginary part, allowed error), by QZ, ARPACK, or a contour
count with Newton's method. It has null for a singular or rectangular problem.
"""

import json
import os
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.special import kve

import mri
from mri.io.expressions import parse
from tests.gallery import mismatch

CASES = json.loads(Path(__file__).with_suffix(".json").read_text())
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


def _distributed_delay(z: complex) -> complex:
    s = (_NODES - 1) / 2
    return _WEIGHTS / 2 @ (np.exp(z * s) * (np.exp((s + 0.5) ** 2) - np.exp(0.25)))


def _fiber(z: complex) -> complex:
    x = 2400 * np.sqrt(z + 0j)
    return -2400.5 / 2400**2 * (1 + x * kve(0, x) / kve(1, x))


_SPECIAL = {"distributed delay": _distributed_delay, "fiber": _fiber}


def build(name: str) -> mri.Split:
    case, terms = CASES[name], []
    file = scipy.io.loadmat(Path(os.environ["MRI_NLEVP_DATA"]) / case["file"], spmatrix=False)
    while {f"A{(k := len(terms))}", f"L{k}"} & set(file):
        terms.append(
            1.0 * file[f"A{k}"] if f"A{k}" in file else 1.0 * file[f"L{k}"] @ file[f"R{k}"]
        )
    if not all(map(sp.issparse, terms)):
        terms = [term.toarray() if sp.issparse(term) else term for term in terms]
    if case["functions"] is None:
        return mri.Polynomial(terms)
    return mri.Split(terms, [_SPECIAL.get(text) or parse(text) for text in case["functions"]])


def outcome(name: str, black_box: bool) -> tuple[str, str]:
    """("right" | "flagged" | "wrong", details). A problem with no spectrum must be refused."""
    (shape, *sizes), rows = CASES[name]["region"], CASES[name]["eigenvalues"]
    region = getattr(mri, shape)(*(complex(*x) if isinstance(x, list) else x for x in sizes))
    start = time.perf_counter()
    try:
        T: Any = build(name)
        with warnings.catch_warnings(action="ignore", category=mri.IncompleteWarning):
            result = mri.solve(T.__call__ if black_box else T, region)
    except mri.InputError as error:
        return "right" if rows is None else "flagged", f"{name}: {error}"
    details = f"{name}{', black box' * black_box}, {time.perf_counter() - start:.2f} s"
    if result.completeness == "incomplete":
        return "right" if rows is None else "flagged", f"{details}: {result.summary}"
    real, imaginary, allowed = np.reshape(rows or [], (-1, 3)).T
    fault = mismatch(result.eigenvalues, real + 1j * imaginary, allowed)
    return "wrong" if fault or rows is None else "right", f"{details}: {fault}; {result.summary}"
