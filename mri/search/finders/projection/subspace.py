"""The span of the snapshots, and the projection of T on it."""

from dataclasses import replace
from itertools import pairwise
from operator import is_

import numpy as np

from mri.linalg.basis import Sketch, SketchedBasis
from mri.linalg.condensation import Condenser
from mri.linalg.factor import wants_inexact, wants_iteration
from mri.linalg.groups import Groups
from mri.linalg.rows import RowMatrix, multiply, with_values
from mri.linalg.scaling import extremes
from mri.parallel import Array, on_root, total
from mri.rational.loewner import svd
from mri.search.check import definite
from mri.search.finders.projection.economy import Economy, choose
from mri.search.finders.projection.krylov import PencilKrylov, Request
from mri.search.finders.projection.lift import Lift
from mri.search.finders.projection.operator import Operator
from mri.search.findings import Findings
from mri.search.ledger import Ledger, Work
from mri.search.model.large import Large, Measured
from mri.search.model.terms import Terms

_CAPACITY = 600
"""The most snapshots held at once, however many probes there are."""
_NEW = 1e-9
"""Directions below this share of the vectors to start from are left out."""


class Subspace:
    """The trial basis Q, a test basis W and the probes V. All methods are collective.

    Rank 0 steers by small arrays, which `project` brings up to date: `projected[k]` = Wᴴ A_k Q,
    `loads` = Wᴴ V and, with a sketch S, `images[k]` = S A_k Q and `sketched_probes` = S V.
    What rank 0 keeps in `state` is saved with Q.
    """

    def __init__(
        self, terms: Terms, large: Large, groups: int, ledger: Ledger, seed: int, real: bool
    ) -> None:
        self._terms, self._large, self._ledger, self._seed = terms, large, ledger, seed
        self.groups, self.real = groups, real
        self._condenser = Condenser(terms.layout, _CAPACITY, terms.symmetric, terms.hermitian)
        self._lent = None if ledger.memory is None else ledger.memory.groups(terms.layout, groups)
        self._groups = self._lent or Groups(terms.layout, groups)
        self.layout = terms.layout
        """That of the unknowns that are not condensed."""
        self.iterative = wants_iteration(self.layout.comm)
        self._built: tuple[object, ...] = ()
        self.rhs = self._gaussian(1)[:, 0] / terms.left

    def close(self) -> None:
        self._close_groups()
        self._condenser.latest.close()

    @property
    def size(self) -> int:
        return self._trial.size

    def capacity(self, stretch: float) -> int:
        """A piece that needs more snapshots than this is split."""
        stretch *= 2 if self._economy else 1
        return min(self._room, int(stretch * (240 + 20 * self._probes.shape[1] * self.groups)))

    def begin(self, anchor: Array, steady: Array) -> None:
        """Start on a piece, in which z does not change the `steady` coefficients.

        Unless T is symmetric, W spans T Q at the point with the coefficients `anchor`: then
        the projection does not depend on how T's equations are ordered or combined.
        """
        self._condense(anchor, steady)
        terms, layout, parts = self._terms, self.layout, self._operator.parts
        self._room = min(_CAPACITY, layout.dimension)
        self._economy: Economy | None = None
        subsets = [part.rows for part in parts]
        self._trial = self._test = SketchedBasis(layout, self._room, self._embedding, subsets)
        self._anchor = None
        if not (terms.symmetric or terms.hermitian):
            self._anchor = RowMatrix(layout, self._operator.assemble(anchor))
            self._test = SketchedBasis(layout, self._room, self._embedding, subsets)
        self._lift = Lift(terms, self._condensation, self._trial)
        self.projected = np.zeros((len(anchor), 0, 0))
        self.images = np.zeros((len(anchor), self._sketch.size, 0))
        self.varying = ~steady & self.sizes.any(axis=0)
        """Which terms change with z."""
        self.state: dict[str, Array] = {}

    def unevenness(self, coefficients: Array) -> list[float]:
        """For each row of coefficients, about how many times T's largest row is its smallest."""
        probes = self._condensation.restrict(self._terms.layout.gaussian(0, 8, range(3)))
        sizes = (
            np.linalg.norm(image, axis=1) for image in self._operator.images(coefficients, probes)
        )
        return [high / low for low, high in (extremes(self.layout, s[s > 0]) for s in sizes)]

    def resume(self) -> Array | None:
        """Take what a checkpoint holds of the piece. Returns the saved snapshots' coordinates."""
        if (work := self._ledger.earlier_work()) is None or "basis" not in work[1]:
            return self._recall()
        self.state, rows = work
        # Another number of ranks keeps other unknowns, on which the offsets may not vanish.
        basis, offsets = (
            self._condensation.restrict(block / self._terms.right[:, None])
            for block in (rows["basis"], rows.get("offsets", rows["basis"][:, :0]))
        )
        coordinates = self._trial.restore(basis)
        for column in np.flatnonzero(self.layout.norms(offsets))[: self._room - self.size]:
            self._trial.extend(offsets[:, [column]])
        return coordinates

    def remember(self) -> None:
        """Leave the snapshots to the next search of the same problem."""
        if (memory := self._ledger.memory) is not None and memory.same and self._ledger.on_whole:
            vectors = self._condensation.extend(self._trial.vectors())
            memory.vectors = self._terms.right[:, None] * vectors
            lasting = ["probes", *PencilKrylov.names(self.state)]
            memory.chains = {name: x for name, x in self.state.items() if name in lasting}

    def _recall(self) -> Array | None:
        """Start the whole region from the vectors that the last search left."""
        memory, layout = self._ledger.memory, self.layout
        if memory is None or memory.vectors is None or not self._ledger.on_whole:
            return None
        vectors, memory.vectors = memory.vectors, None
        # Another problem's vectors are no help to the probes, so only a count can make them pay.
        if not (memory.same or self._ledger.notes.get("definite pencil")):
            return None
        if layout.comm.allreduce(int(len(vectors) != self._terms.layout.local)):
            return None
        vectors = self._condensation.restrict(vectors / self._terms.right[:, None])
        if not 0 < vectors.shape[1] <= self._room // 3 or (self.real and np.iscomplexobj(vectors)):
            return None
        if not memory.same:  # Much of them may be alike, and rounding errors are no use.
            sketch = self._embedding(vectors)
            norms = np.linalg.norm(sketch, axis=0)
            _, sigma, vh = on_root(layout.comm, lambda: svd(sketch / norms))
            vectors = ((vh.conj() / norms)[sigma > _NEW] / sigma[sigma > _NEW, None] @ vectors.T).T
        self.state = dict(memory.chains)
        return self._trial.extend(vectors)

    def probe(self, count: int) -> None:
        """Have this many probes."""
        probes = self._gaussian(count)
        probes[:, 0] *= self._terms.left / self._terms.overall.left  # The surrogate's, everywhere.
        self._whole_probes = probes
        self._probes, self._offsets = self._condensation.load(probes)
        self.sketched_probes = self._sketch(self._probes)
        self.loads = total(self.layout.comm, self._test.products(self._probes))

    def economy(self, coefficients: Array) -> Economy | None:
        """The cheapest solves that the structure of T promises to serve, unless that is exact."""
        if self.groups > 1 or not (self.is_thick() or wants_inexact(self.layout.comm)):
            return None
        pattern = self._operator.pattern.union
        return choose(self.layout, pattern, self.sizes @ coefficients, self._ledger.notes)

    def factorize(
        self, points: list[complex], coefficients: list[Array], economy: Economy | None = None
    ) -> None:
        """Have the first groups factorize, one at each point."""
        self._ledger.spend(points)
        self._economy = economy
        matrices = [self._operator.assemble(f) for f in coefficients]
        if economy and economy.real:
            matrices = [with_values(m, np.ascontiguousarray(m.data.real)) for m in matrices]
        for matrix in matrices if economy else []:  # Single precision has a narrow range.
            matrix.data /= extremes(self.layout, np.abs(matrix.data))[1]
        idle = [None] * (self.groups - len(points))
        self._groups.factorize([*matrices, *idle], self._terms.symmetric, economy is not None)

    def contraction(self) -> float:
        """See `Factor.contraction`; there is one group."""
        self._ledger.solves += 2
        return self._groups.factor.contraction()

    def release(self) -> None:
        """Free what only growth needs: the factors, their analysis and a copy of the terms."""
        if self._groups is not self._lent:
            self._groups.release()
        for part in self._operator.parts:
            part.release()

    def is_thick(self) -> bool:
        return self._operator.thick

    def inertia(self, active: int) -> list[int | None]:
        if (eliminated := self._condensation.inertia) is None:
            return [None] * active
        return [n if n is None else n + eliminated for n in self._groups.inertia(active)]

    def refactorization_cost(self) -> float:
        """What new factors cost, in steps. The estimate uses counts alone, so that runs repeat."""
        entries, operations = self._groups.work()
        step = 30 * entries + 2000 * self.layout.size
        return (operations + 200 * entries) / step

    def expand(self, requests: list[Request]) -> list[Array]:
        """Solve each group's request with its factors. Returns the solutions' coordinates."""
        self._ledger.offer(self._work)
        states = np.concatenate([request.states for request in requests], axis=2)
        real = self._economy is not None and self._economy.real
        sides = self._operator.apply(self._trial, states, real)
        if (mix := requests[0].mix) is not None:
            sides = sides + ((self._probes @ mix).real if real else self._probes @ mix)
        if self._economy and sides.shape[1]:
            sides /= self.layout.norms(sides) + 1e-300
        cuts = np.cumsum([request.states.shape[2] for request in requests])[:-1]
        blocks = [
            np.hstack([block, self._probes[:, request.probes]]) if request.probes else block
            for block, request in zip(np.split(sides, cuts, axis=1), requests, strict=True)
        ]
        widths = np.cumsum([block.shape[1] for block in blocks])
        self._ledger.solves += int(widths[-1])
        if self._economy and self._economy.bare:
            solutions = self._groups.factor.precondition(blocks[0])
        else:
            solutions = self._groups.solve([*blocks, *[None] * (self.groups - len(blocks))])
        return np.split(self._trial.extend(solutions), widths[:-1], axis=1)

    def truncate(self, size: int) -> None:
        """Drop the snapshots after the first `size`, none of which may be projected yet."""
        self._trial.size = size

    def compress(self, mix: Array) -> None:
        """Keep only Q·mix, for orthonormal columns. T must be Hermitian, and all projected."""
        self._trial.compress(mix)
        self.projected, self.images = mix.conj().T @ self.projected @ mix, self.images @ mix
        self.loads = mix.conj().T @ self.loads

    def trace(self, coefficients: Array) -> float:
        """That of a Hermitian Σ coefficients[k] A_k."""
        rows, layout = self._operator.assemble(coefficients), self.layout
        diagonal = rows.diagonal(layout.owned.start).real if layout.local else np.zeros(0)
        return float(total(layout.comm, diagonal[layout.free].sum()))

    def is_positive(self, coefficients: Array) -> bool | None:
        """Whether that matrix is positive definite, if it is well conditioned."""
        return definite.is_positive(self.layout, self._operator.assemble(coefficients))

    def is_positive_beyond(self, coefficients: Array, attempt: int) -> bool | None:
        """Whether Q has all that matrix's negative directions. Q gains the vector that shows it."""
        matrix = RowMatrix(self.layout, self._operator.assemble(coefficients))
        probe = self.layout.gaussian(self._seed, 11, range(attempt, attempt + 1))

        def precondition(residual: Array) -> Array:
            self._ledger.pause()
            self._ledger.solves += 1
            return self._groups.factor.precondition(residual)

        # The first probe's solution makes the surrogate exact at that point.
        probe = probe if attempt else self._probes[:, :1]
        answer = definite.is_positive_beyond(matrix, precondition, self._trial.vectors(), probe)
        self._trial.extend(answer.vector)
        return answer.positive

    def project(self) -> None:
        """Give the small arrays the rows and columns of the new snapshots."""
        comm, old = self.layout.comm, self.projected.shape[1]
        if old == self.size:
            return
        if self._anchor is not None:
            self._test.extend(self._anchor @ self._trial.vectors()[:, old:])
        parts, width = self._operator.parts, self.size - old
        columns: dict[int, list[Array]] = {}
        images: dict[int, list[Array]] = {}
        for group in self._operator.groups:
            new = np.ascontiguousarray(self._trial.vectors(group[0])[:, old:])
            products = np.hstack([product for i in group for product in parts[i].products(new)])
            both = (
                self._test.products(products, group[0]),
                multiply(self._sketches[group[0]], products),
            )
            for found, joint in zip((columns, images), both, strict=True):
                blocks = iter(np.split(joint, joint.shape[1] // width, axis=1))
                found |= {i: [next(blocks) for _ in parts[i].matrices] for i in group}
        rows = [
            column
            if self._anchor is None and self_adjoint
            else self._trial.products(matrix.adjoint(self._test.vectors(i)[:, old:]), i)
            for i, part in enumerate(parts)
            for matrix, self_adjoint, column in zip(
                part.matrices, part.self_adjoint, columns[i], strict=True
            )
        ]
        upper, lower = ([b for i in sorted(found) for b in found[i]] for found in (columns, images))
        summed = total(comm, np.concatenate([upper, rows, lower], axis=1))
        right, below, image = np.split(summed, [self.size, 2 * self.size], axis=1)
        left = np.concatenate([self.projected, below[:, :old].conj().transpose(0, 2, 1)], axis=1)
        self.projected = np.concatenate([left, right], axis=2)
        self.images = np.concatenate([self.images, image], axis=2)
        loads = self.layout.inner(self._test.vectors()[:, old:], self._probes)
        self.loads = np.vstack([self.loads[:old], loads])

    def measure(self, points: list[complex], states: list[Array]) -> list[Measured]:
        """T itself at each point, times the vectors with those coordinates."""
        vectors, widths = self._lift.balanced(np.hstack(states)), [s.shape[1] for s in states]
        return self._large.measure(points, widths, vectors, self._whole_probes)

    def misfit(self, z: complex, states: Array) -> tuple[Array, Array]:
        """RᴴR and WᴴR, for the residuals R on T(z) itself of the probes' solutions Q·states."""
        images = self._terms.images(
            [z] * states.shape[1], self._lift.balanced(states), self._ledger.pause
        )
        residuals = self._probes - self._condensation.restrict(images)
        loads = total(self.layout.comm, self._test.products(residuals))
        return self.layout.inner(residuals, residuals), loads

    def finish(self, findings: Findings, keys: list[int]) -> None:
        """Record findings whose vectors `Large` has, and whose patches are in coordinates."""
        vectors, residuals = self._large.take(keys, findings.eigenvalues)
        patches = [self._lift.patch(patch, self._offsets[:, :1]) for patch in findings.patches]
        findings = replace(findings, vectors=vectors, residuals=residuals, patches=patches)
        self.remember()
        self._ledger.record(findings, self._work)

    def _condense(self, anchor: Array, steady: Array) -> None:
        terms = self._terms
        firsts = np.cumsum([0, *(len(stack.values) for stack in terms.stacks)])
        constants = [
            anchor[k] if stop == k + 1 and steady[k] else None for k, stop in pairwise(firsts)
        ]
        self._condensation = condensation = self._condenser.condense(terms.stacks, constants)
        built = terms.stacks, condensation, constants
        if self._built and all(map(is_, built[:2], self._built)) and constants == self._built[2]:
            return
        if condensation.layout is not self.layout:
            self._close_groups()
            # The whole problem is one for MUMPS, however small the condensed one is.
            self.layout = condensation.layout
            self._groups = Groups(self.layout, self.groups, small=0)
        self._built, layout = built, self.layout
        self._operator = Operator(
            layout,
            condensation.reduce(terms.stacks, constants),
            terms.symmetric if terms.exact is None else None,
        )
        self._embedding = Sketch(layout, 3 * _CAPACITY // 2, self._seed, 5, nonzeros=3)
        self._sketch = Sketch(layout, 96, self._seed, 3, nonzeros=1)
        parts, whole = self._operator.parts, self._sketch.matrix
        self._sketches = [whole if isinstance(p.rows, slice) else whole[:, p.rows] for p in parts]
        probe = condensation.restrict(terms.layout.gaussian(self._seed, 1, range(1)))
        unit = probe / np.sqrt(layout.dimension)
        images = [
            s @ p
            for s, part in zip(self._sketches, parts, strict=True)
            for p in part.products(unit[part.rows])
        ]
        self.sizes = total(layout.comm, np.hstack(images))

    def _close_groups(self) -> None:
        if self._groups is not self._lent:
            self._groups.close()

    def _gaussian(self, count: int) -> Array:
        gaussian = self._terms.layout.probes
        probes = gaussian(self._seed, 1, count)
        return probes if self.real else (probes + 1j * gaussian(self._seed, 2, count)) / 2**0.5

    def _work(self) -> Work:
        right = self._terms.right[:, None]
        basis = self._condensation.extend(self._trial.vectors())
        return dict(self.state), {"basis": right * basis, "offsets": right * self._offsets}
