"""Compare with SLEPc and check the speed targets: `make bench`. Run nothing else meanwhile."""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarks.cases import (
    CASES,
    EVERYDAY,
    EVERYDAY_MEDIAN,
    EVERYDAY_WORST,
    REAL,
    RESPONSES,
    SIDES,
    SWEEPS,
)
from tests.gallery import mismatch

ROOT = Path(__file__).parent.parent
TWO_RANKS = "mri-two-ranks"

Figures = dict[str, Any]
Runs = dict[str, Figures]
"""A case's figures for each side, and for `TWO_RANKS`."""


class Check(NamedTuple):
    name: str
    value: float
    least: float = 0
    most: float = np.inf

    def __str__(self) -> str:
        word = "met   " if self.least <= self.value <= self.most else "MISSED"
        target = f"at least {self.least:g}" if self.least else f"at most {self.most:g}"
        return f"{word} {self.name}: {self.value:.2f} ({target})"


def launch(*arguments: str, build: str = REAL, ranks: int = 1) -> str:
    tools = ROOT / build / "bin"
    command = [str(tools / "mpirun"), "-n", str(ranks), str(tools / "python"), "-m", *arguments]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        command,
        cwd=ROOT,
        env=environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=1800,
    )
    return done.stdout


def measure(name: str, side: str, ranks: int) -> Figures:
    case = CASES[name]
    build = case.build if side == "mri" else case.rival_build or case.build
    lines = launch("benchmarks.measure", name, side, build=build, ranks=ranks).splitlines()
    # PETSc may print after the figures, about options that were not used.
    return json.loads(next(line for line in lines if line.startswith("{")))


def alternate(name: str, repeats: int) -> Runs:
    """Each of a case's runs in turn, again and again; gives the one of median time for each."""
    case = CASES[name]
    runs = {side: (side, 1) for side in ("mri", *case.rivals)}
    if case.two_ranks:
        runs[TWO_RANKS] = ("mri", 2)
    rounds = [{key: measure(name, *run) for key, run in runs.items()} for _ in range(repeats)]
    medians = {
        key: sorted((tries[key] for tries in rounds), key=lambda f: f["seconds"])[repeats // 2]
        for key in runs
    }
    ours = _eigenvalues(medians["mri"])
    for key, (side, ranks) in runs.items():
        f = medians[key]
        if fault := mismatch(_eigenvalues(f), ours, 1e-6 * np.abs(ours)):
            raise SystemExit(f"{name}: {key} disagrees with mri: {fault}")
        print(
            f"| {name} | {SIDES[side]} | {ranks} | {f['seconds']:.2f} | {f['megabytes']:.0f} "
            f"| {f['factorizations']} | {f['solves']} | {len(ours)} | {f['residual']:.0e} "
            f"| {f['verdict']} |",
            flush=True,
        )
    return medians


def _eigenvalues(figures: Figures) -> Any:
    return np.reshape(figures["eigenvalues"], (-1, 2)) @ np.array([1, 1j])


def whole_process(repeats: int) -> float:
    """The median time of the warm default command on two ranks, plots included."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(repeats + 1):
            start = time.perf_counter()
            launch("helmholtz_resonator", "--quiet", "--out", folder, ranks=2)
            times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def sweep(name: str) -> Figures:
    lines = launch("benchmarks.sweep", name).splitlines()
    return json.loads(next(line for line in lines if line.startswith("{")))


def response(name: str) -> Figures:
    lines = launch("benchmarks.response", name, build=RESPONSES[name].build).splitlines()
    return json.loads(next(line for line in lines if line.startswith("{")))


def speeds(results: dict[str, Runs]) -> dict[str, float]:
    """The time of SLEPc's quickest run over mri's, for each case that has one."""
    return {
        name: min(runs[side]["seconds"] for side in CASES[name].rivals) / runs["mri"]["seconds"]
        for name, runs in results.items()
        if CASES[name].rivals
    }


def checks(results: dict[str, Runs]) -> Iterator[Check]:
    speed = speeds(results)
    if everyday := {name: speed[name] for name in EVERYDAY if name in speed}:
        label = f"{len(everyday)} of {len(EVERYDAY)} everyday models: times SLEPc's speed"
        worst = min(everyday, key=everyday.__getitem__)
        yield Check(f"{label}, median", statistics.median(everyday.values()), EVERYDAY_MEDIAN)
        yield Check(f"{label}, worst ({worst})", everyday[worst], EVERYDAY_WORST)
    for name, runs in results.items():
        case, ours = CASES[name], runs["mri"]
        if case.speed:
            yield Check(f"{name}: times SLEPc's speed", speed[name], case.speed)
        if case.memory:
            share = ours["megabytes"] / min(runs[side]["megabytes"] for side in case.rivals)
            yield Check(f"{name}: times SLEPc's memory", share, most=case.memory)
        if case.seconds:
            yield Check(f"{name}: seconds", ours["seconds"], most=case.seconds)
        if case.two_ranks:
            gain = ours["seconds"] / runs[TWO_RANKS]["seconds"]
            yield Check(f"{name}: speed-up on two ranks", gain, case.two_ranks)
    if "large" in results:
        large, small = results["large"]["mri"], results["resonator"]["mri"]
        for what, key, most in [("time", "seconds", 20), ("memory", "megabytes", 12)]:
            factor = large[key] / small[key]
            yield Check(f"ten times the unknowns: factor in {what}", factor, most=most)


def draw(speed: dict[str, float]) -> Figure:
    figure = Figure(figsize=(7, 0.9 + 0.28 * len(speed)), layout="constrained", dpi=110)
    axes = figure.subplots()
    ratios = np.array(list(speed.values()))
    colors = ["#1f5fa8" if ratio >= 1 else "#b5532a" for ratio in ratios]
    bars = axes.barh(list(speed), ratios - 1, left=1, height=0.7, color=colors)
    axes.bar_label(bars, [f"{ratio:.2f}" for ratio in ratios], padding=3)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="times SLEPc's speed", ylim=(len(speed) - 0.4, -0.6))
    lower, upper = min(ratios.min(), 1) / 1.5, max(ratios.max(), 1) * 1.5
    ticks = [m * 10.0**e for e in range(-3, 3) for m in (1, 2, 5) if lower <= m * 10.0**e <= upper]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xlim(lower, upper)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*CASES, *SWEEPS, *RESPONSES, "process"]
    parser.add_argument("--cases", nargs="+", default=names, choices=["everyday", *names])
    parser.add_argument("--repeats", type=int, help="instead of each case's own number")
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    options = parser.parse_args()
    chosen = set(options.cases)
    if "everyday" in chosen:
        chosen.update(EVERYDAY)
    if "large" in chosen:
        chosen.add("resonator")
    if "gun" in chosen and not os.environ.get("MRI_REFERENCE_DATA"):
        print("Leaving out gun: set MRI_REFERENCE_DATA to the folder that holds NLEVP's gun.mat.")
        chosen.remove("gun")
    print(
        "| problem | solver | ranks | seconds | peak MB | factorizations | solves | pairs | ‖Tw‖ "
        "| verdict |"
    )
    print("|---" * 10 + "|", flush=True)
    results = {
        name: alternate(name, options.repeats or case.repeats)
        for name, case in CASES.items()
        if name in chosen
    }
    for check in checks(results):
        print(check)
    sweeps = {name: sweep(name) for name in SWEEPS if name in chosen}
    for name, figures in sweeps.items():
        ours, theirs, case = figures["seconds"], figures["rival_seconds"], SWEEPS[name]
        label = f"{name}: {ours:.1f} s, and {theirs:.1f} s by {case.rival}; ratio"
        print(Check(label, theirs / ours, case.speed))
    responses = {name: response(name) for name in RESPONSES if name in chosen}
    for name, figures in responses.items():
        ours, theirs, rival = figures["seconds"], figures["rival_seconds"], RESPONSES[name].rival
        label = f"{name}: {ours:.1f} s, and {theirs:.0f} s by {rival} at each; ratio"
        print(Check(label, theirs / ours, RESPONSES[name].speed))
    if "process" in chosen:
        seconds = whole_process(options.repeats or 3)
        print(Check("seconds for the whole default command", seconds, most=10))
    options.out.mkdir(parents=True, exist_ok=True)
    if responses:
        (options.out / "responses.json").write_text(json.dumps({"format_version": 1, **responses}))
    if sweeps:
        (options.out / "sweeps.json").write_text(json.dumps({"format_version": 1, **sweeps}))
    (options.out / "benchmark.json").write_text(json.dumps({"format_version": 2, **results}))
    if speed := speeds(results):
        draw(speed).savefig(options.out / "benchmark.png")


if __name__ == "__main__":
    main()
