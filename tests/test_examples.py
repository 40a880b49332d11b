"""The examples of docs/forms.md, each against a closed form or an independent solve."""

import functools
import importlib.util
import itertools
import runpy
import sys
from unittest import mock

import numpy as np
import pytest
import scipy.linalg as la
from numpy.testing import assert_allclose
from scipy.optimize import fixed_point, newton
from scipy.sparse.linalg import eigs
from scipy.special import lambertw

import mri
from tests.support import ROOT, needs_dolfinx, python

EXAMPLES = ROOT / "examples"
FORMS = ["drum", "viscoelastic_beam", "rijke_tube", "duct", "cavity", "room_response"]
DRAWS = importlib.util.find_spec("matplotlib") is not None


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    return tmp_path_factory.mktemp("pictures")


@pytest.fixture(scope="module")
def example(pictures):
    """The variables that an example leaves behind."""

    @functools.cache
    def run(name):
        is_form = name in (*FORMS, "photonic_crystal", "band_gap")
        if is_form and importlib.util.find_spec("dolfinx") is None:
            pytest.skip("needs DOLFINx")
        with mock.patch.object(sys, "argv", [name, str(pictures / f"{name}.png")]):
            return runpy.run_path(f"{EXAMPLES / name}.py", run_name="__main__" if DRAWS else name)

    return run


def test_drum_has_its_double_eigenvalues_and_none_at_one(example):
    drum = example("drum")
    result, (x, y, _) = drum["result"], drum["V"].tabulate_dof_coordinates().T
    assert result.region.contains(1)
    assert result.completeness == "counted"
    assert_allclose(result.eigenvalues, [2, 5, 5, 8, 10, 10, 13, 13], rtol=1e-4)
    for first, m, n in [(1, 1, 2), (4, 1, 3), (6, 2, 3)]:
        found = [mode.x.array for mode in drum["modes"][first : first + 2]]
        exact = [np.sin(m * x) * np.sin(n * y), np.sin(n * x) * np.sin(m * y)]
        angles = la.subspace_angles(np.transpose(found), np.transpose(exact))
        assert_allclose(angles, [0, 0], atol=1e-3)


def test_room_is_loudest_at_one_of_its_modes(example):
    room = example("room_response")
    m, n = np.indices((5, 4)).reshape(2, -1)
    rigid = np.sort(343 / 2 * np.hypot(m / 5, n / 3.7))
    assert_allclose(room["result"].eigenvalues.real, rigid[(rigid > 20) & (rigid < 120)], rtol=2e-3)
    assert room["response"].converged
    assert np.abs(rigid - room["loudest"]).min() < 0.2


def test_duct_has_all_roots_of_its_dispersion_relation(example):
    duct = example("duct")

    def relation(k):
        impedance = duct["resistance"] - 1j * (duct["mass"] * k - duct["stiffness"] / k)
        return impedance * np.sin(k) + 1j * np.cos(k)

    result, x = duct["result"], duct["V"].tabulate_dof_coordinates()[:, 0]
    phase = np.unwrap(np.angle(relation(result.region.boundary(np.linspace(0, 1, 5000)))))
    roots = newton(relation, result.eigenvalues.round(1), tol=1e-13)
    assert len(set(roots.round(6))) == len(roots) == round((phase[-1] - phase[0]) / (2 * np.pi))
    assert_allclose(result.eigenvalues, roots, rtol=1e-8)
    for k, mode in zip(roots, duct["modes"], strict=True):
        assert_allclose(mode.x.array / mode.x.array[x.argmin()], np.cos(k * x), atol=1e-5)


def test_cavity_agrees_with_successive_linear_problems_and_with_formulas(example):
    cavity = example("cavity")
    from dolfinx import default_scalar_type, fem

    f, c, found = cavity["f"], cavity["c"], cavity["result"].eigenvalues
    free = np.setdiff1d(np.arange(cavity["result"].unknowns), cavity["mouth"])

    def matrix(point):
        if default_scalar_type is np.float64:  # Then DOLFINx itself cannot assemble it.
            return cavity["problem"].rows(point)[free][:, free].tocsc()
        f.value, form = point, mri.compile_form(cavity["a"])
        return fem.assemble_matrix(form).to_scipy()[free][:, free].tocsc()

    def improved(point):
        at, slope = matrix(point), (matrix(point + 0.1) - matrix(point - 0.1)) / 0.2
        return point + eigs(at, 1, -slope, sigma=0, v0=np.arange(1.0, len(free) + 1))[0][0]

    # Helmholtz's formula with one flanged end, then the closed box's modes below 1150 Hz.
    area, volume = 0.04**2, 0.28 * 0.2 * 0.12
    neck = 0.08 + 0.82 * np.sqrt(area / np.pi)
    waves = [np.sqrt(area / (volume * neck)) / np.pi, 1 / 0.28, 1 / 0.2, np.hypot(1 / 0.28, 5)]
    estimates = c / 2 * np.array(waves)
    assert_allclose(found.real, estimates, rtol=0.03)
    roots = np.array([functools.reduce(lambda z, _: improved(z), range(3), z) for z in estimates])
    assert_allclose(found, roots, rtol=1e-8)
    assert_allclose(cavity["Q"], roots.real / (-2 * roots.imag), rtol=1e-5)
    # The closed box's cos(πy/0.2): viscous loss on four walls, thermal loss on all six.
    layer, sides = np.sqrt(cavity["viscosity"] / (np.pi * estimates[2])), 1 / 0.28 + 1 / 0.12
    thermal = (cavity["gamma"] - 1) / np.sqrt(cavity["prandtl"]) * (sides + 2 / 0.2)
    assert cavity["Q"][2] == pytest.approx(1 / (layer * (sides + thermal)), rel=0.05)


def test_beam_agrees_with_its_elastic_modes_and_with_beam_theory(example):
    beam = example("viscoelastic_beam")

    def frequencies(elastic):
        """Solve ρ(2πf)² = E(f)μ for each eigenvalue μ of the beam with E = 1."""
        return fixed_point(
            lambda f: np.sqrt(beam["modulus"](f) * elastic / beam["density"]) / (2 * np.pi),
            np.full(len(elastic), 100 + 0j),
            xtol=1e-13,
            method="iteration",
        )

    result = beam["result"]
    inverses = la.eigvalsh(beam["M"].real.toarray(), beam["K"].real.toarray())
    roots = frequencies(1 / inverses[::-1][:10])
    assert_allclose(result.eigenvalues, roots[result.region.contains(roots)], rtol=1e-7)
    slender = (np.array([1.8751, 4.6941]) / beam["length"]) ** 4 * beam["depth"] ** 2 / 12
    assert_allclose(result.eigenvalues[:2], frequencies(slender), rtol=0.01)


def test_delay_equation_has_the_roots_of_lamberts_function(example):
    delay_stability = example("delay_stability")
    gains, counts = la.eigvalsh(delay_stability["L"]), []
    for delay, result in delay_stability["results"].items():
        w = lambertw(-gains * delay * np.exp(delay / 2), np.arange(-20, 20)[:, None])
        roots = w.ravel() / delay - 0.5
        roots, found = roots[roots.real >= 0], result.eigenvalues
        assert_allclose(found[found.imag.argsort()], roots[roots.imag.argsort()], rtol=1e-9)
        assert result.completeness == "counted"
        counts.append(len(roots))
    assert min(counts) == 0 < max(counts)


@pytest.mark.parametrize("name", [*FORMS, "delay_stability"])
def test_example_is_short_free_of_petsc_and_draws(example, pictures, name):
    source = (EXAMPLES / f"{name}.py").read_text()
    assert "petsc" not in source.lower()
    assert len(source.split('"""')[2].split("if __name__")[0].strip().splitlines()) < 40
    pytest.importorskip("matplotlib")
    example(name)
    assert (pictures / f"{name}.png").read_bytes().startswith(b"\x89PNG")


ON_RANKS = """
import itertools
import runpy, sys
examples, folder, *names = sys.argv[1:]
for name in names:
    sys.argv[1:] = [f"{folder}/{name}.png"]
    runpy.run_path(f"{examples}/{name}.py", run_name="__main__")["result"].save(
        f"{folder}/{name}.npz"
    )
"""


@needs_dolfinx
@pytest.mark.slow
def test_two_ranks_find_the_same_and_draw_it(example, tmp_path):
    pytest.importorskip("matplotlib")
    serial = {name: example(name)["result"] for name in FORMS}
    done = python("-c", ON_RANKS, EXAMPLES, tmp_path, *serial, ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Found") == len(serial)
    for name, expected in serial.items():
        result = mri.load(tmp_path / f"{name}.npz")
        assert_allclose(result.eigenvalues, expected.eigenvalues, rtol=1e-7, err_msg=name)
        assert "incomplete" not in (result.completeness, expected.completeness), name
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_campbell_diagram_has_the_whirls_of_the_rotor_in_complex_coordinates(example):
    """With w = x + iy the rotor is one plane, whose negative frequencies are backward whirls."""
    rotor = example("campbell")
    K, M, polar, curves = (rotor[name] for name in ("stiffness", "mass", "polar", "curves"))
    one, zero = np.eye(len(K)), 0 * K
    pencils = (np.block([[zero, one], [K, speed * polar]]) for speed in curves.parameters)
    whirls = np.abs([np.sort(la.eigvals(la.solve(la.block_diag(one, M), a)).real) for a in pencils])
    whirls = np.where(whirls <= 3000, whirls, np.nan)[:, whirls.min(axis=0) <= 3000]
    assert curves.eigenvalues.shape == whirls.shape
    for whirl in whirls.T:
        assert any(np.allclose(b, whirl, 1e-6, equal_nan=True) for b in curves.eigenvalues.T)


@pytest.mark.slow
def test_crystal_has_the_bands_of_an_expansion_in_plane_waves(example):
    crystal = example("photonic_crystal")
    curves, side = crystal["curves"], crystal["side"]
    waves = np.array(list(itertools.product(range(-7, 8), repeat=2)))
    rod = np.prod(side * np.sinc(side * (waves[:, None] - waves)), axis=2)
    one, w = np.eye(len(rod)), crystal["resonance"] ** -2
    for k in np.array([(0.25, 0), (0.5, 0), (0.5, 0.5), (0.25, 0.25)]):
        D = np.diag(np.sum((waves + k) ** 2, axis=1))
        # Times its denominator, the problem is quadratic in f².
        linear = one + w * D + crystal["strength"] * rod
        squares = np.sort(la.eigvals(np.block([[0 * one, one], [-D / w, linear / w]])).real)
        result = curves.results[la.norm(curves.parameters - 2 * np.pi * k, axis=1).argmin()]
        assert_allclose(result.eigenvalues, np.sqrt(squares[squares < 0.36]), 1e-3)
        assert result.completeness != "incomplete"


@needs_dolfinx
@pytest.mark.slow
def test_optimised_crystal_has_its_gap_by_plane_waves_too(example):
    crystal = example("band_gap")
    design, n = crystal["best"].x, crystal["n"]
    waves = np.array(list(itertools.product(range(-7, 8), repeat=2)))
    pixels = design[np.lexsort((crystal["x"].round(9), crystal["y"].round(9)))].reshape(n, n)
    steps = waves[:, None] - waves
    permittivity = np.fft.fft2(pixels)[steps[..., 0], steps[..., 1]] / n**2
    permittivity *= np.prod(np.sinc(steps / n), axis=2)
    bands = [
        la.eigh(np.diag(np.sum((waves + k) ** 2, axis=1)), permittivity, subset_by_index=(0, 1))[0]
        for k in itertools.product([0, 0.25, 0.5], repeat=2)
    ]
    lower, upper = np.sqrt([np.max(bands, axis=0)[0], np.min(bands, axis=0)[1]])
    assert crystal["gaps"][0] < 0
    assert crystal["gaps"][-1] > 0.35
    assert crystal["gaps"][-1] == pytest.approx(2 * (upper - lower) / (upper + lower), abs=3e-3)


def test_rijke_tube_agrees_with_its_expansion_in_sines(example):
    tube = example("rijke_tube")
    k = np.pi * np.arange(1, 200)
    weights = 2 * k * np.sin(k * tube["flame_at"]) * np.cos(k * tube["sensor_at"])
    weights *= np.exp(-((k * tube["width"]) ** 2))

    def root(start, delay):
        def relation(omega):
            response = np.sum(weights / (k**2 - omega**2))
            return np.sin(omega) * (1 - tube["gain"] * np.exp(1j * omega * delay) * response)

        return newton(relation, start + 1e-4j, tol=1e-13)

    result, delay = tube["result"], tube["delay"]
    exact, early, late = (
        np.array([root(start, delay + step) for start in k[:5]]) for step in (0, -1e-5, 1e-5)
    )
    assert_allclose(result.eigenvalues, exact, 1e-7)
    assert_allclose(tube["slopes"], (late - early) / 2e-5, 1e-5)
    assert result.completeness != "incomplete"
