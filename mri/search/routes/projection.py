"""The search of a piece of a large matrix problem.

1. Write T as a short sum (`model.terms`), and count by inertia if that is valid.
2. Grow snapshots until the probes' residuals are small round the piece (`finders.projection`).
3. Find the eigenpairs of T's projection, as for any small model. Grow until they have converged.
4. The checker judges them on T itself; doubtful clusters get a window (`windows`).
5. Unless inertia agrees, the projection must have no further eigenvalue, and the probes' residuals
   must bound the risk that T has one (`check.probes`).

With a preconditioner, a definite pencil has Davidson's method for step 2, and `check.definite` for
step 5. An eigenvalue of huge multiplicity is left out (`check.kernels`).
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mri.parallel import Array
from mri.search.check import inertia, kernels, probes
from mri.search.check.residuals import (
    WILD,
    Judged,
    Proposal,
    Referee,
    gap_of,
    joined,
    repeated,
    scattered,
)
from mri.search.check.spectrum import NEAR, Spectrum
from mri.search.finders.dense import REACH
from mri.search.finders.projection.galerkin import Galerkin, Target
from mri.search.finders.projection.growth import Growth
from mri.search.finders.projection.krylov import Krylov, PencilKrylov, support
from mri.search.finders.projection.pencil import Pencil
from mri.search.finders.projection.subspace import Subspace
from mri.search.finders.projection.targets import AIM, Aims, centroid, copy_targets
from mri.search.findings import (
    FAILURES,
    OUTSIDE,
    SINGULAR,
    Eigenvalue,
    Findings,
    OutOfBudget,
    Stuck,
    Unresolved,
    Verdict,
    crowded,
)
from mri.search.ledger import Ledger, log
from mri.search.model.large import Large
from mri.search.model.small import SmallModel
from mri.search.model.terms import Model, Terms, model_of
from mri.search.piece import SCALED_DEPTH, Piece
from mri.search.routes import windows
from mri.search.routes.census import Census
from mri.search.routes.dense import spectrum_of
from mri.surrogate import Patch, Rejected

_SURVEY = 0.6
"""Locating the eigenvalues may take this share of the snapshots; converging them needs the rest."""
_MOST_PROBES, _PASSES, _LAST_STEPS = kernels.LISTED + 4, 14, 25
_SUSPECT = 12
"""A multiplicity is measured once it takes so many probes; at z = 0, as soon as it takes all."""
_BLUNT = 100
"""Empirical: a bound this far above the tolerance, and above rounding, is more than pessimistic."""
_UNDERSTATED = 10
"""An error estimate takes a residual at rounding level as random, so it may be this much too low.
Only a value farther out than that is known to be outside the region."""
_UNEVEN = 1e8
"""Rows that differ more than this in size would let the large excuse any residual in the small."""


class _TooCoarse(Exception):
    """The model of T, and not the subspace, is what keeps a pair from converging."""


class Projection:
    """Rank 0's side; `examine` is for `loop.search`. A `slope` allows a count by inertia."""

    def __init__(
        self,
        terms: Terms,
        space: Subspace,
        large: Large,
        ledger: Ledger,
        tol: float,
        seed: int,
        slope: int,
    ) -> None:
        self.terms, self.space, self.large, self.ledger = terms, space, large, ledger
        self.tol, self.seed, self.slope = tol, seed, 0 if space.iterative else slope
        self.symmetric = terms.symmetric or terms.hermitian

    def examine(self, piece: Piece) -> None:
        self.ledger.report("approximating T")
        self.terms.rescale(piece.landmarks(1))
        # An error in T moves eigenvalues by that share of the piece, if they are well conditioned.
        nearest = np.clip(piece.distance(0.0) / piece.radius, 0.01, 1)
        for share in (0.05 * min(self.tol, 1e-8) * nearest * self.symmetric, 0.0):
            try:
                model = model_of(self.terms, piece, float(share))
            except FAILURES as error:
                return self.ledger.give_up(Verdict.of(error))
            with suppress(_TooCoarse):
                return _Search(self, piece, model).run()


class _Search:
    """The state of one piece."""

    def __init__(self, route: Projection, piece: Piece, model: Model) -> None:
        self._route, self._piece, self._tol = route, piece, route.tol
        self._space = space = route.space
        rng, functions = piece.rng(route.seed), model.functions
        anchor = functions(piece.generic(1, rng)[0])
        space.begin(anchor, ~functions.slopes(piece.generic(2, piece.rng(0))).any(axis=0))
        coordinates, state = space.resume(), space.state
        state.setdefault("probes", np.array(0))
        if "points" not in state:
            state.update(support(functions))
        values = functions(piece.center + piece.unit * state["points"])
        linear = space.varying.sum() == 1
        krylov = PencilKrylov(state, values, space.varying) if linear else Krylov(state, values)
        if coordinates is not None:
            krylov.rebase(coordinates)
        self._galerkin = Galerkin(space, piece, model)
        lone = space.groups == 1 and space.is_thick()
        start = centroid(piece, functions, space.sizes) if lone else piece.center
        self._growth = Growth(space, route.ledger, piece, self._galerkin, krylov, start)
        self._census = Census(
            space, self._growth, self._galerkin, route.large, route.ledger, piece, route.slope
        )
        self._poles = functions.poles[piece.distance(functions.poles) <= 1e-4 * piece.radius]
        self._points = np.array(probes.edge_points(piece, self._poles, rng))
        self._kernels: list[kernels.Kernel] = []
        self._leave_out_kernels()
        least = (3 if space.real and not route.slope else 2) + route.terms.rescaled
        needed = route.ledger.notes.get("probes", [])
        near = [n for x, y, n in needed if piece.distance(complex(x, y)) <= NEAR * piece.radius]
        self._probes = 0
        self._probe(max(least, int(state["probes"]), *near))
        self._aims = Aims(piece, self._galerkin, route.tol, route.symmetric)
        self._found: list[tuple[Eigenvalue, int]] = []
        self._rejected: list[Rejected] = []
        self._patches: list[Patch] = []

    def run(self) -> None:
        try:
            self._require_even_rows()
            verdict = self._iterate() or self._converge()
        except OutOfBudget as error:
            verdict = Verdict.of(error)
            with suppress(*FAILURES):
                self._salvage()
        except FAILURES as error:
            verdict = Verdict.of(error)
        eigenvalues, keys = [e for e, _ in self._found], [key for _, key in self._found]
        patches = [] if verdict.split else self._patches
        nothing = Findings.nothing(verdict, 0)
        self._space.finish(
            replace(nothing, eigenvalues=eigenvalues, rejected=self._rejected, patches=patches),
            keys,
        )

    def _probe(self, count: int) -> None:
        if count != self._probes:
            self._probes, self._space.state["probes"] = count, np.array(count)
            self._space.probe(count)

    def _require_even_rows(self) -> None:
        piece, coefficients = self._piece, self._galerkin.model.functions(self._points[:8])
        # One point may be near a pole of T, or a zero of a row. Halves get their own scales.
        if sorted(self._space.unevenness(coefficients))[-2] > _UNEVEN:
            doubt = Unresolved if len(piece.path) < SCALED_DEPTH else Stuck
            raise doubt(f"the sizes of T's rows change too quickly near z = {piece.center:.6g}")

    def _leave_out_kernels(self) -> None:
        piece = self._piece
        known = kernels.known(self._route.ledger.notes)
        fresh, self._kernels = known[len(self._kernels) :], known
        rims = [
            z
            for value, _, radius in fresh
            if piece.distance(value) < radius
            for z in piece.around(value, radius, 2 if piece.flat else 4)
        ]
        points = np.append(self._points, np.array(rims, self._points.dtype))
        self._points = points[~kernels.covered(self._kernels, points)]
        self._edge = [Target(z) for z in self._points.tolist()]

    def _finds_kernel(self, values: Array, others: Array) -> bool:
        """Measure any eigenspace that may be one. If it is not, have enough probes for it."""
        most, place = probes.largest_multiplicity(self._piece, values)
        dimension = 0
        if np.sum(np.abs(np.append(values, others)) <= NEAR * self._piece.radius) >= self._probes:
            dimension = self._census.nullity(0.0)
        if not dimension and most >= _SUSPECT:
            dimension = self._census.nullity(self._piece.point(place))
        if 0 < dimension <= kernels.LISTED:
            self._probe(max(self._probes, dimension + 2))
        return dimension > kernels.LISTED

    def _count(self) -> int | None:
        count = self._census.count()
        self._leave_out_kernels()
        return count

    def _pencils(self) -> list[Pencil]:
        if not self._route.terms.hermitian:
            return []
        return Pencil.candidates(self._space, self._galerkin.model.functions, self._piece)

    def _survey(self, count: int | None) -> None:
        """Grow until the eigenvalues are located. A count spares a pencil the test points."""
        for pencil in self._pencils() if count else []:
            with suppress(np.linalg.LinAlgError):
                tol, positive = AIM**2 * self._tol, self._space.trace(pencil.slope) > 0
                if positive and self._growth.converge(count or 0, pencil, tol):
                    return
        self._growth.satisfy(self._edge, _SURVEY if count is None else 1)

    def _iterate(self) -> Verdict | None:
        """The search of a definite pencil with a preconditioner; None for any other."""
        route, space, piece = self._route, self._space, self._piece
        pencils = self._pencils() if space.iterative else []
        if (pencil := next((p for p in pencils if space.is_positive(p.slope)), None)) is None:
            return None
        from mri.linalg.iterative import failure
        from mri.search.finders.projection.davidson import START, Davidson

        self._probe(START)
        davidson, aim = Davidson(space, route.ledger, piece, pencil, self._tol), AIM
        for attempt in range(_PASSES):
            davidson.converge(aim)
            route.ledger.report("looking for further eigenvalues", 0, 0.8)
            if (positive := space.is_positive_beyond(davidson.pencil.top, attempt)) is None:
                raise failure("does not converge, so further eigenvalues are not ruled out")
            if not positive:
                continue
            spectrum, patch, near, others = self._extract(True)
            judged = self._judge(near, others)
            if aim > 1e-6 and not all(j.passes and j.sharp for j in judged):
                aim /= 100
                continue
            self._accept(judged, near, others)
            self._patches = [self._galerkin.compressed(patch, spectrum, self._points)]
            return Verdict(evidence="probes")
        raise failure("leaves out eigenvalues again and again")

    def _converge(self) -> Verdict:
        """Alternate growth and extraction until the checker asks for nothing more."""
        piece, galerkin, thorough = self._piece, self._galerkin, False
        bounded = (count := self._census.bound()) is not None
        count = count if bounded else self._count()
        self._survey(count)
        for _ in range(_PASSES):
            self._route.ledger.report("extracting eigenpairs", len(self._found), 0.9)
            spectrum, patch, near, others = self._extract(thorough)
            values = repeated(near)
            log.debug("%d snapshots give %d Ritz values", self._space.size, len(values))
            modes = self._aims.targets(near)
            places = probes.feet(piece, others, np.append(values, self._poles))
            feet = [Target(z) for z in places if not kernels.covered(self._kernels, z)]
            inside = sum(p.multiplicity for p in near if piece.box.distance(p.value.real) == 0)
            counted = inside == count
            found_kernel = not counted and self._finds_kernel(values, others)
            if found_kernel or (bounded and (thorough or not counted)):
                bounded, count = False, self._count()
                continue
            more_probes = not counted and self._needs_probes(values, 1)
            copies = [] if counted else copy_targets(piece, values, self._probes, AIM * self._tol)
            targets = modes if counted and not thorough else modes + feet + self._edge
            if more_probes or galerkin.unmet(targets):
                self._growth.satisfy((self._edge if more_probes else targets) + copies)
                continue
            flaw = ""
            if not counted or thorough:
                try:
                    thorough or spectrum.require_complete(self._small_model(), piece)
                except Unresolved:
                    thorough = True
                    continue
                spare, flaw = self._spare_probes(feet)
                if not flaw and self._needs_probes(values, spare):
                    continue
                most, place = probes.largest_multiplicity(piece, values)
                if not flaw and most + spare + self._route.terms.rescaled > self._probes:
                    flaw = crowded(most - 1, place)
            if not self._settle(near, others):
                continue
            self._patches = [self._galerkin.compressed(patch, spectrum, self._points)]
            if flaw.startswith(SINGULAR):  # Then any point has a small residual.
                self._found = [f for f in self._found if f[0].error < NEAR * piece.radius]
            eigenvalues = [e for e, _ in self._found]
            if inertia.agrees(eigenvalues, piece, self._tol, count):
                return Verdict(evidence="inertia")
            if counted and not thorough:
                thorough = True
                continue
            if not flaw and count is not None and sum(e.multiplicity for e in eigenvalues) < count:
                flaw = (
                    f"inertia counts {count} eigenvalues near z = {piece.center:.6g}, not all found"
                )
            return Verdict(flaw, evidence="probes", poles=bool(len(spectrum.poles)))
        raise Unresolved(f"the Ritz values near z = {piece.center:.6g} do not settle")

    def _extract(self, thorough: bool) -> tuple[Spectrum, Patch, list[Proposal], Array]:
        """The projection's eigenvalues: those that may be in the piece, and the others near it."""
        self._space.project()
        piece, galerkin, loads = self._piece, self._galerkin, self._space.loads
        spectrum, patch = spectrum_of(
            self._small_model(), piece, loads, 1e-14, self._route.seed, False, thorough
        )
        beyond, near, outside = spectrum.beyond, [], []
        others = beyond[piece.distance(beyond) <= REACH * piece.radius].tolist()
        for cluster in spectrum.clusters:
            if kernels.covered(self._kernels, cluster.value):
                continue
            proposal = Proposal(*cluster[:3], cluster.right, cluster.left.conj().T @ loads)
            backward, bound = galerkin.claims(proposal)
            # Among copies, the probes' amplitudes say little of each one's left eigenvector.
            residual = backward * galerkin.sizes(cluster.value)[0]
            residual += galerkin.model.error(np.array([cluster.value]))[0] * galerkin.model.coarse
            bound = max(bound, residual * np.linalg.norm(cluster.left))
            if (
                backward > WILD
                and not cluster.defective
                and galerkin.is_spurious(proposal, self._points)
            ):
                continue
            slack = piece.accuracy(cluster.value, self._tol) + 10 * (cluster.error + bound)
            if (
                piece.box.distance(cluster.value) > slack + 1e-7 * piece.radius
                or piece.region.distance(cluster.value) > slack
            ):
                outside.append(proposal)
            else:
                near.append(proposal)
        for group in scattered(piece, near + outside):
            near, outside = (
                [p for p in ps if all(p is not q for q in group)] for ps in (near, outside)
            )
            near.append(joined(group))
        others += repeated(outside).tolist()
        poles = np.array(others, complex)
        return spectrum, patch, near, poles[~kernels.covered(self._kernels, poles)]

    def _small_model(self) -> SmallModel:
        disks = tuple((kernel.value, kernel.radius) for kernel in self._kernels)
        return replace(self._galerkin.small_model(), disks=disks)

    def _spare_probes(self, feet: list[Target]) -> tuple[int, str]:
        """How many probes beyond the largest multiplicity bound the risk, or why none would."""
        self._galerkin.confirm(self._edge + feet)
        residual = 0.0
        for target in self._edge:
            probed = target.probed
            probed = (
                min(probed, self._galerkin.doubt(target)) if probed > probes.USELESS / 2 else probed
            )
            if not probed < probes.USELESS:
                return 0, f"{SINGULAR}: the probes' residuals stay large near z = {target.z:.6g}"
            residual = max(residual, probed)
        for foot in feet:
            if not (doubt := self._galerkin.doubt(foot)) < probes.USELESS:
                blur = f"rounding errors blur whether there is an eigenvalue at z = {foot.z:.6g}"
                return 0, f"{blur}; move the region's edge"
            residual = max(residual, doubt)
        return probes.spare_probes(residual, self._space.real), ""

    def _needs_probes(self, values: Array, spare: int) -> bool:
        """Add probes unless there are `spare` more than any multiplicity, or no more may be had."""
        copies, place = probes.largest_multiplicity(self._piece, values)
        wanted = copies + spare + self._route.terms.rescaled
        if wanted <= self._probes or self._probes == _MOST_PROBES:
            return False
        self._probe(int(min(max(wanted, 1.5 * self._probes), _MOST_PROBES)))
        ledger = self._route.ledger
        ledger.note(
            "probes", [*ledger.notes.get("probes", []), [place.real, place.imag, self._probes]]
        )
        return True

    def _judge(self, near: list[Proposal], others: Array) -> list[Judged]:
        self._route.ledger.report("checking the pairs against T", len(near), 1.0)
        typical = 10 * np.median([self._galerkin.sizes(z)[0] for z in self._points[:5].tolist()])

        def sizes(z: complex) -> tuple[float, float]:
            size, terms = self._galerkin.sizes(z)
            return min(size, typical), terms  # Near a pole of T its norm would excuse any vector.

        return Referee(
            self._space.measure, sizes, self._piece, self._tol, np.append(others, self._poles)
        ).judge(near)

    def _settle(self, near: list[Proposal], others: Array) -> bool:
        """Have the pairs judged. False if more snapshots may help those that fall short."""
        piece, galerkin = self._piece, self._galerkin
        # The check's long vectors need the factors' memory.
        if not (piece.path or self._aims.asked):
            self._growth.discard()
            self._space.release()
        judged = self._judge(near, others)
        short = [
            j
            for j in judged
            if not (j.passes and j.sharp) or (self._is_outside(j, 3) and not self._is_outside(j))
        ]
        asked = self._aims.tighten(near, short)
        size = self._space.size
        self._growth.satisfy(self._aims.targets(near) if asked else [])
        if self._space.size > size:
            return False
        if short and galerkin.model.coarse:
            raise _TooCoarse
        self._accept(judged, near, others)
        return True

    def _accept(self, judged: list[Judged], near: list[Proposal], others: Array) -> None:
        """Keep the pairs that pass, and look at the rest through a window."""
        piece, route, self._found = self._piece, self._route, []
        self._rejected = [
            Rejected(z, OUTSIDE) for z in others[piece.region.distance(others) > 0].tolist()
        ]
        values = np.concatenate([repeated(near), others, self._poles])
        for one in judged:
            value, copies, *_ = eigenvalue = one.eigenvalue
            outside, gap = (
                [eigenvalue] * self._is_outside(one),
                gap_of(piece, values, value, copies),
            )
            if any(abs(value - kernel.value) <= eigenvalue.error for kernel in self._kernels):
                raise Stuck(f"rounding errors join the eigenvalue {value:.3g} to a kernel")
            blunt = one.error > _BLUNT * max(piece.accuracy(value, self._tol), one.rounding)
            if not outside and one.passes and 8 * one.error < gap and not blunt:
                self._found.append((eigenvalue, one.key))
            elif not outside:
                error = one.proposal.error if copies > 1 else min(one.error, gap / 10)
                vague = Eigenvalue(value, copies, error)
                found, outside = windows.resolve(
                    route.large, piece, vague, gap, self._tol, route.seed
                )
                self._found += found
            self._rejected += [
                Rejected(e.value, OUTSIDE) for e in outside for _ in range(e.multiplicity)
            ]
        route.large.close()

    def _is_outside(self, one: Judged, margin: float = _UNDERSTATED) -> bool:
        slack = max(self._piece.accuracy(one.value, self._tol), margin * one.eigenvalue.error)
        return one.proposal.states.shape[1] == one.proposal.multiplicity and bool(
            self._piece.region.distance(one.value) > slack
        )

    def _salvage(self) -> None:
        """Keep the pairs that a few more steps with the live factors bring to convergence."""
        with suppress(Unresolved):
            self._growth.advance(_LAST_STEPS)
        if self._space.size:
            spectrum, patch, near, others = self._extract(False)
            good = [j for j in self._judge(near, others) if j.passes and j.sharp]
            self._found = [(j.eigenvalue, j.key) for j in good if not self._is_outside(j)]
            self._patches = [self._galerkin.compressed(patch, spectrum, self._points)]
