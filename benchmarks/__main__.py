"""Compare with SLEPc and check the speed targets: `make bench`. Run nothing else meanwhile."""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tests.gallery import mismatch

ROOT = Path(__file__).parent.parent
SIDES = {"mri": "mri", "slepc": "SLEPc", "slepc-tuned": "SLEPc, tuned"}
TARGETS = {"resonator": 3.0, "gun": 1.0, "cavity": 1.0}
"""How many times faster than SLEPc each case should be."""

Figures = dict[str, Any]


def launch(*arguments: str, build: str = ".venv", ranks: int = 1) -> str:
    tools = ROOT / build / "bin"
    command = [tools / "mpirun", "-n", str(ranks), tools / "python", "-m", *arguments]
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


def alternate(case: str, runs: list[tuple[str, int]], repeats: int) -> list[Figures]:
    """Each (side, ranks) in turn, again and again; gives the run of median time for each."""
    build = ".venv" if case in ("resonator", "large") else ".venv-complex"
    rounds = [
        [
            json.loads(
                launch("benchmarks.measure", case, side, build=build, ranks=ranks).splitlines()[-1]
            )
            for side, ranks in runs
        ]
        for _ in range(repeats)
    ]
    medians = [
        sorted(tries, key=lambda f: f["seconds"])[repeats // 2]
        for tries in zip(*rounds, strict=True)
    ]
    ours = np.array(medians[0]["eigenvalues"]) @ [1, 1j]
    for (side, ranks), f in zip(runs, medians, strict=True):
        if fault := mismatch(np.array(f["eigenvalues"]) @ [1, 1j], ours, 1e-6 * np.abs(ours)):
            raise SystemExit(f"{case}: {side} disagrees with mri: {fault}")
        print(
            f"| {case} | {SIDES[side]} | {ranks} | {f['seconds']:.2f} | {f['megabytes']:.0f} "
            f"| {f['factorizations']} | {f['solves']} | {len(ours)} | {f['residual']:.0e} |",
            flush=True,
        )
    return medians


def whole_process(repeats: int) -> float:
    """The median time of the warm default command on two ranks, plots included."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(repeats + 1):
            start = time.perf_counter()
            launch("helmholtz_resonator", "--quiet", "--out", folder, ranks=2)
            times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def draw(results: dict[str, list[Figures]]) -> Figure:
    cases = [case for case in TARGETS if case in results]
    figure = Figure(figsize=(3.1 * len(cases), 2.9), layout="constrained", dpi=110)
    for axes, case in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases, strict=True):
        seconds = [f["seconds"] for f in results[case]]
        bars = axes.bar(list(SIDES.values()), seconds, color=["#1f5fa8", "0.72", "0.5"])
        axes.bar_label(bars, fmt="%.2f")
        axes.set(title=case, ylabel="seconds", ylim=(0, 1.15 * max(seconds)))
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases",
        nargs="+",
        default=[*TARGETS, "large", "process"],
        choices=[*TARGETS, "large", "process"],
    )
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    options = parser.parse_args()
    if "gun" in options.cases and not os.environ.get("MRI_REFERENCE_DATA"):
        print("Leaving out gun: set MRI_REFERENCE_DATA to the folder that holds NLEVP's gun.mat.")
        options.cases.remove("gun")
    print(
        "| problem | solver | ranks | seconds | peak MB | factorizations | solves | pairs | ‖Tw‖ |"
    )
    print("|---" * 9 + "|")
    results, checks = {}, []
    for case in [case for case in TARGETS if case in options.cases]:
        # Runs as short as gun's feel the machine's noise most.
        repeats = options.repeats * (3 if case == "gun" else 1)
        results[case] = ours, *rivals = alternate(case, [(side, 1) for side in SIDES], repeats)
        for name, rival in zip(list(SIDES.values())[1:], rivals, strict=True):
            checks.append(
                (
                    f"{case}: times faster than {name}",
                    rival["seconds"] / ours["seconds"],
                    TARGETS[case],
                    np.inf,
                )
            )
    if "large" in options.cases:
        small = (results.get("resonator") or alternate("resonator", [("mri", 1)], options.repeats))[
            0
        ]
        results["large"] = one, two = alternate("large", [("mri", 1), ("mri", 2)], options.repeats)
        checks += [
            ("ten times the unknowns: factor in time", one["seconds"] / small["seconds"], 0, 20),
            (
                "ten times the unknowns: factor in memory",
                one["megabytes"] / small["megabytes"],
                0,
                12,
            ),
            (
                "ten times the unknowns: speed-up on two ranks",
                one["seconds"] / two["seconds"],
                1.4,
                np.inf,
            ),
        ]
    if "process" in options.cases:
        checks.append(
            ("seconds for the whole default command", whole_process(options.repeats), 0, 10)
        )
    for name, value, least, most in checks:
        target = f"at least {least:g}" if least else f"at most {most:g}"
        print(f"{'met   ' if least <= value <= most else 'MISSED'} {name}: {value:.2f} ({target})")
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "benchmark.json").write_text(json.dumps({"format_version": 1, **results}))
    if results.keys() & TARGETS:
        draw(results).savefig(options.out / "benchmark.png")


if __name__ == "__main__":
    main()
