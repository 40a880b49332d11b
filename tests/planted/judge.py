"""Whether a result keeps the promises of docs/guarantees.md. Nothing that it states is believed."""

import re

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

import mri

EPS = np.finfo(float).eps
_LISTED = 40
"""An eigenvalue with more eigenvectors than this may be reported as a kernel."""
_DISK = re.compile(r"the points within (\S+) of z = ([^\s,]+)(?=, where| and the points within)")


def verdict(case, result):
    """("right" | "flagged" | "wrong", a remark) for a result with whole vectors."""
    complete = result.completeness != "incomplete"
    fault, excused = _false_spectrum(case, result, complete)
    fault = fault or _false_pair(case, result) or _false_space(case, result, complete)
    if fault:
        return "wrong", fault
    if case.options.get("left") and np.isnan(result.left_eigenvectors).any():
        return "flagged", "a left vector is NaN"
    remark = f"{excused} missing in stated disks" if excused else "no fault"
    return "right" if complete else "flagged", remark


def _false_spectrum(case, result, complete):
    """A fault or None, and how many eigenvalues are missing where the reason says they may be."""
    values = np.append(case.expected, case.doubtful[:, 0])
    allowed = np.append(case.allowed, case.doubtful[:, 1].real)
    known_to = np.broadcast_to(case.known_to, values.shape)
    due, unclaimed = np.arange(len(values)) < len(case.expected), np.ones(len(values), bool)
    for value, dimension in result.kernels:
        copies = unclaimed & (np.abs(values - value) <= allowed)
        if copies.sum() < max(dimension, _LISTED + 1):
            return f"the kernel at {value} is false", 0
        unclaimed &= ~copies
    values, allowed, known_to, due = (a[unclaimed] for a in (values, allowed, known_to, due))
    excusable = np.zeros(len(values), bool)
    for radius, centre in _DISK.findall(result.reason):
        # The radius is printed with two digits, and the centre with ten.
        reach = 1.05 * float(radius) + 1e-9 * abs(complex(centre))
        excusable |= due & (np.abs(values - complex(centre)) <= reach)

    gaps = np.abs(result.eigenvalues[:, None] - values)
    if not (near := gaps <= allowed).any(axis=1).all():
        return f"{result.eigenvalues[~near.any(axis=1)][0]} is no eigenvalue in the region", 0
    # A match with a value that must be listed is worth more than any number of other matches.
    matched = _matched(near, 1 + excusable + (due & ~excusable) * 2 * len(values))
    if matched.sum() < len(gaps):
        return f"{len(gaps) - matched.sum()} of {len(gaps)} eigenvalues are extra copies", 0
    if complete and len(missing := values[due & ~excusable & ~matched]):
        return f"{len(missing)} of {due.sum()} eigenvalues are missing, such as {missing[0]}", 0
    excess = gaps / (10 * result.errors[:, None] + known_to + 1e-300)
    if _matched(excess <= 1, 1).sum() < len(gaps):
        worst = excess[linear_sum_assignment(np.log1p(excess))].max()
        return f"a true error is {10 * worst:.0f} times the stated one", 0
    return None, int((excusable & ~matched).sum()) if complete else 0


def _matched(fits, worth):
    """Which columns have a row of their own in the one-to-one matching of the greatest worth."""
    rows, columns = linear_sum_assignment(fits * worth, maximize=True)
    return np.isin(np.arange(fits.shape[1]), columns[fits[rows, columns]])


def _false_pair(case, result):
    if not np.allclose(np.linalg.norm(result.eigenvectors, axis=0), 1):
        return "a vector is not of unit length"
    if case.options.get("left") and result.left_eigenvectors is None:
        return "the left vectors are missing"
    for value in np.unique(result.eigenvalues).tolist():
        copies = result.eigenvalues == value
        vectors, T = result.eigenvectors[:, copies], _at(case, value)
        rounding = _rounding(case, value, T)
        actual, stated = np.linalg.norm(T @ vectors, axis=0), result.residuals[copies]
        slack = np.linalg.norm(rounding @ np.abs(vectors), axis=0)
        if isinstance(case.problem, mri.Solver):  # A solve is only stable in norm.
            slack = slack + np.linalg.norm(rounding.data)
            if not case.problem.applies:  # Solves give only an estimate, which may be too large.
                slack = slack + np.maximum(actual / 2, stated - actual)
        if not (agree := np.abs(actual - stated) <= 0.01 * actual + slack).all():
            k = np.argmin(agree)
            return f"the residual of {value} is {actual[k]:.1e}, but stated as {stated[k]:.1e}"
        sides = {"vector": vectors}
        if case.options.get("left"):
            left = result.left_eigenvectors[:, copies]
            sides["left vector"] = left[:, ~np.isnan(left).any(axis=0)].conj()
        error = result.errors[copies].max()
        for name, block in sides.items():
            excess = _excess(case, value, error, T, rounding, block, name != "vector")
            if not (excess <= 1).all():
                return f"a {name} of {value} is false, by a factor of {excess.max():.1e}"
    return None


def _at(case, z):
    return sp.csr_array(case.matrix(z))


def _rounding(case, value, T):
    """How far each entry may be off: by 32 roundings of its terms, and by four of the value."""
    terms = case.terms or case.problem
    size = magnitude(terms, value) if isinstance(terms, mri.Split) else abs(T)
    return 32 * EPS * size + abs(_at(case, value * (1 + 4 * EPS)) - T)


def magnitude(terms, z):
    """Σ |f_k(z)| |A_k|, which cancellation does not make small."""
    weights = np.abs(terms.coefficients(z))
    return sum(f * abs(sp.csr_array(A)) for f, A in zip(weights, terms.matrices, strict=True))


def _excess(case, value, error, T, rounding, vectors, transposed):
    """Each vector's backward error, over what is allowed."""
    tol = case.options.get("tol", 1e-10)
    if transposed:
        T, rounding = T.T, rounding.T
    if case.scales is None:
        if len(vectors) == 1:
            return np.zeros(vectors.shape[1])
        beside = _at(case, value + 10 * error + 10 * tol * abs(value))
        allowed = 10 * tol * abs(T).sum() + abs((beside.T if transposed else beside) - T).sum()
        residuals = np.linalg.norm(T @ vectors, axis=0)
        return residuals / (np.linalg.norm(vectors, axis=0) * allowed + 1e-300)
    rows, columns, typical = case.scales
    size = magnitude(case.terms, value)
    if transposed:
        rows, columns, size = columns, rows, size.T
    # Each row is measured by its own size, so that the few large ones by a pole excuse no others.
    weights = np.maximum(size @ (1 / columns), typical * rows)[:, None]
    residuals = np.linalg.norm(T @ vectors / weights, axis=0)
    noise = np.linalg.norm(rounding @ np.abs(vectors) / weights, axis=0)
    return residuals / (30 * tol * np.linalg.norm(columns[:, None] * vectors, axis=0) + noise)


def _false_space(case, result, complete):
    found, right = result.eigenvalues, result.eigenvectors
    plain = np.ones(len(found), bool)
    for value, radius, dimension in case.jordan:
        copies = np.abs(found - value) <= radius
        plain &= ~copies
        whole = complete and copies.sum() >= (np.abs(case.expected - value) <= radius).sum() > 0
        if whole and _rank(case, right[:, copies], 1) < dimension:
            return f"the vectors of {value} do not span its {dimension} dimensions"
    for value in np.unique(found).tolist():
        copies = found == value
        if result.defective[copies].any():
            if case.semisimple and plain[copies].any():
                return f"{value} is called defective"
            continue
        if np.linalg.matrix_rank(right[:, copies], 0.1) < copies.sum():
            return f"the vectors of {value} are dependent"
        if case.scales is not None and len(case.expected) and plain[copies].all():
            # Copies that differ in their last digits must not share a vector either.
            nearest = np.argmin(np.abs(case.expected - value))
            copies |= plain & (np.abs(found - value) <= case.allowed[nearest])
        for side, block in enumerate([result.left_eigenvectors, right]):
            if block is None or np.isnan(block[:, copies]).any():
                continue
            if _rank(case, block[:, copies], side) < copies.sum():
                return f"the {'' if side else 'left '}vectors near {value} are dependent"
    return None


def _rank(case, vectors, side):
    """The rank in the given units or in balanced ones, whichever is greater."""
    blocks = [vectors, *([case.scales[side][:, None] * vectors] if case.scales else [])]
    return max(np.linalg.matrix_rank(b / np.linalg.norm(b, axis=0), 1e-4) for b in blocks)
