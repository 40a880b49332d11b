"""Random problems whose spectra are known by construction, and the judgement of a result."""

import time
import warnings
from dataclasses import replace

import numpy as np

import mri
from tests.planted import general, judge, large, special

KINDS = {"general": general.make, "solver": general.solver, **special.KINDS, **large.KINDS}


def kind_of(seed):
    """For long runs: every other problem is a general one. The costly solvers run apart."""
    return list(special.KINDS)[seed // 2 % len(special.KINDS)] if seed % 2 else "general"


def large_kind_of(seed):
    """For long runs: the large families in turn."""
    return list(large.KINDS)[seed % len(large.KINDS)]


def outcome(seed, kind="general", **options):
    """("right" | "flagged" | "wrong", details) for the case of this seed. Collective."""
    verdict, details = outcome_of(KINDS[kind](seed), seed=seed, **options)
    return verdict, f"{kind} seed {seed}, {details}"


def outcome_of(case, **options):
    """The same for any case. The options are added to its own."""
    case = case._replace(options={**case.options, **options})
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mri.IncompleteWarning)
        result = mri.solve(case.problem, case.region, **case.options)
    seconds = time.perf_counter() - start
    if (comm := options.get("comm")) is not None:
        names = ["eigenvectors"] + ["left_eigenvectors"] * (result.left_eigenvectors is not None)
        result = replace(
            result, **{k: np.vstack(comm.allgather(getattr(result, k))) for k in names}
        )
    verdict, remark = judge.verdict(case, result)
    return verdict, f"{case.label}, {seconds:.2f} s: {remark}; {result.summary}"
