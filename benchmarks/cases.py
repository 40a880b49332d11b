"""The table of cases. It loads no MPI, so that a process which starts `mpirun` may import it."""

from typing import Any, NamedTuple

REAL, COMPLEX = ".venv", ".venv-complex"
SIDES = {"mri": "mri", "slepc": "SLEPc", "slepc-tuned": "SLEPc, tuned"}


class Case(NamedTuple):
    job: str
    """`module.function` in this package, which takes a side and `arguments` and gives a `Run`."""
    arguments: tuple[Any, ...] = ()
    build: str = REAL
    rival_build: str | None = None
    """SLEPc's environment, if it is not mri's."""
    rivals: tuple[str, ...] = ("slepc-tuned",)
    repeats: int = 3
    speed: float | None = None
    """The target for SLEPc's time over mri's."""
    memory: float | None = None
    """The target for mri's peak memory over SLEPc's."""
    two_ranks: float | None = None
    """The target for mri's time on one rank over that on two."""
    seconds: float | None = None
    """The target for mri's own time."""


_BOTH = ("slepc", "slepc-tuned")

EVERYDAY = {
    name: Case("everyday.job", (name,), build)
    for name, build in {
        "elasticity": REAL,
        "buckling": REAL,
        "plate": REAL,
        "maxwell": REAL,
        "waveguide": REAL,
        "damped": COMPLEX,
        "pml": COMPLEX,
        "flow": COMPLEX,
    }.items()
}
EVERYDAY_MEDIAN, EVERYDAY_WORST = 0.85, 0.6

CASES = {
    **EVERYDAY,
    "membrane-20": Case("membrane.job", (20,), speed=1),
    "membrane-500": Case("membrane.job", (500,), speed=1, two_ranks=1.6),
    "block-21": Case("block.job", (21, False), repeats=1, speed=1, memory=1.25),
    "block-21-nearest": Case("block.job", (21, True), repeats=1, speed=1, memory=1.25),
    "block-96": Case("block.job", (96, False), repeats=1, speed=1.2, memory=1.25),
    "block-96-nearest": Case("block.job", (96, True), repeats=1, speed=1.2, memory=1.25),
    "resonator": Case("resonator.job", rivals=_BOTH, speed=4),
    # Runs as short as gun's feel the machine's noise most.
    "gun": Case("gun.job", build=COMPLEX, rivals=_BOTH, repeats=9, speed=1),
    "cavity": Case("cavity.job", rival_build=COMPLEX, rivals=_BOTH, speed=1),
    "cavity-large": Case(
        "cavity.job", ((35, 30, 24),), rival_build=COMPLEX, repeats=1, speed=3, memory=0.7
    ),
    "laplacian": Case("laplacian.job", repeats=1, speed=0.5),
    "brusselator": Case("stability.brusselator", rivals=(), seconds=5),
    "delayed-diffusion": Case("stability.delayed_diffusion", rivals=(), seconds=5),
    "flow-half-plane": Case("stability.flow", build=COMPLEX, rivals=(), seconds=10),
    "large": Case("resonator.job", (0.0128,), rivals=(), two_ranks=1.4),
}


class SweepCase(NamedTuple):
    model: str
    """A function in `sweep`, which takes the number of `values`."""
    values: int
    rival: str
    speed: float
    """The target for the rival's time over that of `mri.track`."""


SWEEPS = {
    "sweep-membrane-100": SweepCase("membrane", 100, "SLEPc", 3),
    "sweep-membrane-25": SweepCase("membrane", 25, "separate searches", 2),
    "sweep-bloch": SweepCase("bloch", 61, "separate searches", 1.5),
    "sweep-campbell": SweepCase("campbell", 21, "separate searches", 1.5),
}


class ResponseCase(NamedTuple):
    model: str
    """A function in `response`."""
    build: str
    rival: str
    speed: float
    """The target for the time of the rival at each frequency over that of `mri.response`."""


RESPONSES = {
    "response-beam": ResponseCase("beam", COMPLEX, "MUMPS", 50),
    "response-room": ResponseCase("room", COMPLEX, "splu", 12),
}
