"""Random problems whose spectra are known by construction, and the judgement of a result."""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

import mri
from tests.gallery import mismatch
from tests.planted import general, special

KINDS = {"general": general.make, "solver": general.solver, **special.KINDS}


def kind_of(seed):
    """For long runs: every other problem is a general one. The costly solvers run apart."""
    return list(special.KINDS)[seed // 2 % len(special.KINDS)] if seed % 2 else "general"


def outcome(seed, kind="general", **options):
    """("right" | "flagged" | "wrong", details) for the case of this seed."""
    case = KINDS[kind](seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mri.IncompleteWarning)
        result = mri.solve(case.problem, case.region, seed=seed, **options)
    complete = result.completeness != "incomplete"
    fault = (
        (_miscounted(case, result) if complete else None)
        or _false_value(case, result)
        or _false_vector(case, result)
    )
    details = f"{kind} seed {seed}, {case.label}: {fault}; {result.summary}"
    return "wrong" if fault else "right" if complete else "flagged", details


def _miscounted(case, result):
    expected, allowed = case.expected, case.allowed
    if (extra := len(result.eigenvalues) - len(expected)) > 0:
        gaps = np.abs(result.eigenvalues[:, None] - case.doubtful[:, 0]).min(axis=0)
        values, errors = case.doubtful[np.argsort(gaps)[:extra]].T
        expected, allowed = np.append(expected, values), np.append(allowed, errors.real)
    return mismatch(result.eigenvalues, expected, allowed)


def _false_value(case, result):
    """Even an incomplete result may hold no false eigenvalue, and no understated error."""
    values, allowed = np.vstack([np.column_stack([case.expected, case.allowed]), case.doubtful]).T
    gaps = np.abs(result.eigenvalues[:, None] - values)
    if not (gaps <= allowed.real).any(axis=1).all() or len(gaps) > len(values):
        return "an eigenvalue is false"
    excess = gaps / (10 * result.errors[:, None] + case.known_to + 1e-300)
    worst = excess[linear_sum_assignment(excess > 1)].max(initial=0)
    return f"a true error is {10 * worst:.0f} times the stated one" if worst > 1 else None


def _false_vector(case, result):
    for value in np.unique(result.eigenvalues).tolist():
        copies = result.eigenvalues == value
        vectors, defective = result.eigenvectors[:, copies], result.defective[copies].any()
        if defective and case.semisimple:
            return f"{value} is called defective"
        if not defective and np.linalg.matrix_rank(vectors, 0.1) < copies.sum():
            return f"the vectors of {value} are dependent"
        if len(vectors) > 1:
            step = 10 * result.errors[copies].max() + 1e-9 * abs(value)
            here, beside = (sp.csr_array(case.matrix(z)) for z in (value, value + step))
            allowed = 1e-9 * abs(here).sum() + abs(beside - here).sum()
            if np.linalg.norm(here @ vectors, axis=0).max() > allowed:
                return f"a vector of {value} is false"
    return None
