"""The projection of T's terms on the basis Q, and the sketches that give any residual's size.

If every term is Hermitian, the test space is Q itself (Galerkin), which keeps eigenvalues real.
Otherwise it is T(z₀)Q at a reference point, so that the order and the mixing of T's equations do
not matter. That product is taken in a random sketch, and needs no second set of long vectors
(Nakatsukasa and Tropp, SIAM J. Matrix Anal. Appl. 45, 2024).
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr

from mri.check.answers import Answer
from mri.check.store import Store
from mri.linalg.basis import Sketch
from mri.linalg.rows import multiply
from mri.parallel import Array, total
from mri.reduced.krylov import Request
from mri.search.ledger import Ledger
from mri.search.model.span import Span
from mri.search.model.system import CAPACITY, System
from mri.surrogate import Patch

_NORM_ROWS, _TEST_ROWS = 96, 2 * CAPACITY
"""The rows of a sketch that only estimates norms, and of one that must preserve angles too."""
_RUN = 24
"""So many long vectors are multiplied at a time, which bounds the memory that this takes."""


class ReducedModel:
    """Holds the projection, which `update` extends to Q's new vectors. All methods are collective.

    With the test basis W, the loads V and the sketch S, `matrices[k]` = Wᴴ A_k Q, `loads` = WᴴV,
    `images[k]` = S A_k Q and `sketched_loads` = SV.
    """

    galerkin: bool
    _sketch: Sketch

    def __init__(self, system: System, span: Span, store: Store, ledger: Ledger, seed: int) -> None:
        self._system, self._span, self._ledger, self._seed = system, span, ledger, seed
        self._store = store
        self.start: Array | None = None
        """Vectors of the user's problem that the first piece starts from."""
        self._operator: object = None

    @property
    def size(self) -> int:
        return self._span.size

    @property
    def is_begun(self) -> bool:
        return self._operator is not None

    @property
    def capacity(self) -> int:
        return self._span.capacity

    def begin(self, reference: Array, keep: bool) -> None:
        """Start on a piece, given the f_k at z₀. With `keep`, Q stays if it still suits."""
        system = self._system
        self._span.begin(keep)
        if system.operator is not self._operator:
            self._set_up()
        elif self.size and self.galerkin:
            return
        self._reference, terms = reference, len(reference)
        self.matrices: Array = np.zeros((terms, 0, 0))
        self.images: Array = np.zeros((terms, self._sketch.size, 0))
        self._tests: Array = np.zeros((self._sketch.size, 0))

    def resume(self) -> None:
        """Add the vectors to start from, and the snapshots that a checkpoint holds of the piece."""
        if self.start is not None:
            self._span.include(self.start, self._system.real)
            self.start = None
        _, rows = self._ledger.earlier_work() or ({}, {})
        if "basis" in rows:
            # Another number of ranks keeps other unknowns, on which the offsets may not vanish.
            saved = [rows[name] for name in ("basis", "offsets") if name in rows]
            self._span.include(np.hstack(saved), self._system.real)

    def reload(self) -> None:
        """Project and sketch the system's loads again, after they have changed."""
        self.sketched_loads = self._sketch(self._system.loads)
        self.loads = self._project_loads(slice(0, self.matrices.shape[1]))

    def expand(self, requests: list[Request]) -> list[Array]:
        """Solve each group's request with its factors. Returns the solutions' coordinates."""
        system, basis = self._system, self._span.basis
        self._ledger.offer(self._span.work)
        real = system.inexact is not None and system.inexact.real
        coordinates = np.concatenate([request.coordinates for request in requests], axis=2)
        sides = system.operator.apply(basis, coordinates, real)
        if (mix := np.hstack([request.mix for request in requests])).any():
            loads = system.loads @ mix
            sides = sides + (loads.real if real else loads)
        if system.inexact:
            sides /= system.layout.norms(sides) + 1e-300
        cuts = np.cumsum([request.mix.shape[1] for request in requests])[:-1]
        solutions = system.solve(np.split(sides, cuts, axis=1))
        return np.split(basis.extend(solutions), cuts, axis=1)

    def compress(self, mix: Array) -> None:
        """Keep only Q·mix, for orthonormal columns. The projection must be Galerkin's."""
        self._span.compress(mix)
        self.matrices = mix.conj().T @ self.matrices @ mix
        self.images = self.images @ mix
        self.loads = mix.conj().T @ self.loads

    def update(self) -> None:
        """Give the small arrays the rows and columns of Q's new vectors."""
        old = self.matrices.shape[1]
        if old == self.size:
            return
        new, rows = slice(old, self.size), self._sketch.size
        products = total(self._system.layout.comm, self._products(new))
        self.images = np.concatenate([self.images, products[:, :rows]], axis=2)
        if self.galerkin:
            columns = products[:, rows:]
            below = columns[:, :old].conj().transpose(0, 2, 1)
        else:
            self._extend_tests(np.tensordot(self._reference, products, 1))
            columns = self._tests.conj().T @ products
            below = self._tests[:, new].conj().T @ self.images[:, :, :old]
        self.matrices = np.concatenate([np.concatenate([self.matrices, below], 1), columns], 2)
        self.loads = np.vstack([self.loads[:old], self._project_loads(new)])

    def record(self, answer: Answer, patch: Patch | None) -> None:
        """End the piece, with a surrogate that is given in coordinates."""
        self._system.terms.release()
        patches = [] if patch is None else [self._span.patch(patch)]
        self._store.record(answer, patches, self._span.work)

    def _set_up(self) -> None:
        """Choose the test space and the sketch for a new operator."""
        system, terms = self._system, self._system.terms
        self._operator, parts = system.operator, system.operator.parts
        matrices = [matrix for part in parts for matrix in part.matrices]
        if terms.exact:
            self.galerkin = all(matrix.symmetries()[1] for matrix in matrices)
        else:  # A fitted term may be mostly rounding error, which is harmless but not symmetric.
            real = not any(np.iscomplexobj(matrix.rows) for matrix in matrices)
            self.galerkin = terms.symmetric and real
            if terms.hermitian and not real:
                self.galerkin = all(matrix.symmetries()[1] for matrix in matrices)
        rows, nonzeros = (_NORM_ROWS, 1) if self.galerkin else (_TEST_ROWS, 3)
        self._sketch = Sketch(system.layout, rows, self._seed, 3, nonzeros)
        whole = self._sketch.matrix
        self._sketches = [whole if isinstance(p.rows, slice) else whole[:, p.rows] for p in parts]

    def _products(self, new: slice) -> Array:
        """Return this rank's share of S A_k X, and below it any Qᴴ A_k X, for new vectors X."""
        runs = [slice(j, min(j + _RUN, new.stop)) for j in range(new.start, new.stop, _RUN)]
        parts = range(len(self._system.operator.parts))
        return np.dstack([[x for i in parts for x in self._of_part(i, run)] for run in runs])

    def _of_part(self, index: int, run: slice) -> Iterator[Array]:
        basis, part = self._span.basis, self._system.operator.parts[index]
        for image in part.products(np.ascontiguousarray(basis.vectors(index)[:, run])):
            sketch = multiply(self._sketches[index], image)
            yield np.vstack([sketch, basis.products(image, index)]) if self.galerkin else sketch

    def _extend_tests(self, block: Array) -> None:
        """Add the block to the test basis, by Gram-Schmidt with reorthogonalisation."""
        for _ in range(2):
            block = block - self._tests @ (block.conj().T @ self._tests).conj().T
            block = qr(block, mode="economic", check_finite=False)[0]
        self._tests = np.hstack([self._tests, block])

    def _project_loads(self, rows: slice) -> Array:
        if self.galerkin:
            vectors = self._span.basis.vectors()[:, rows]
            return self._system.layout.inner(vectors, self._system.loads)
        return self._tests[:, rows].conj().T @ self.sketched_loads
