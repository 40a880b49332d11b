"""Which right-hand side to solve for next, so that each solve adds one more derivative of u.

With T(z) in barycentric form, u(z) is a part of the solution of a linear system of several times
the size. Rational Arnoldi on that system, with vectors stored as coordinates in the basis,
spans the derivatives of u at the shifts (the paper's confluent points) without their bad
conditioning. This is the compact form of Van Beeumen, Meerbergen and Michiels (2015).

If only one term varies, T is a linear pencil in that term's function, and needs no larger system.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from mri.parallel import Array
from mri.rational.expansion import Cardinal, Expansion
from mri.search.piece import Piece


class Request(NamedTuple):
    """Right-hand sides Σ_k A_k Q `coordinates[k]` + V `mix`, for the basis Q and the loads V."""

    coordinates: Array
    mix: Array

    @classmethod
    def continuing(cls, coordinates: Array, loads: int) -> "Request":
        """Continue the chains in `coordinates`, and start one from each load that has none."""
        width = coordinates.shape[2]
        padded = np.pad(coordinates, [(0, 0), (0, 0), (0, loads - width)])
        return cls(padded, np.diag(np.arange(loads) >= width).astype(float))


class Arnoldi:
    """For T = A + g(z)B: each step solves for B times the new part of the last step's solutions.

    `slope` has the coefficients that give B. Each group of ranks continues its own chain.
    """

    def __init__(self, slope: Array) -> None:
        self._slope = slope
        self._chains: dict[int, Array] = {}
        self._known = 0

    def request(self, chain: int, shift: complex, size: int, loads: int) -> Request:
        block, self._known = self._chains.get(chain, np.zeros((0, 0))), size
        block = np.pad(block, [(0, size - len(block)), (0, 0)])
        return Request.continuing(self._slope[:, None, None] * block, loads)

    def advance(self, chain: int, shift: complex, solutions: Array) -> None:
        """Take the coordinates of the solutions for the latest request."""
        new = qr(solutions[self._known :], mode="economic", check_finite=False)[0]
        self._chains[chain] = np.pad(new, [(self._known, 0), (0, 0)])


class RationalKrylov:
    """Rational Arnoldi for a T that is no pencil, with the f_k given on a piece."""

    def __init__(self, functions: Expansion, piece: Piece) -> None:
        self._functions, self._piece = functions, piece
        if isinstance(functions, Cardinal):
            self._nodes, self._weights = functions.nodes, functions.weights
        else:  # Chebyshev points, with their barycentric weights.
            orders = np.arange(len(functions.values))
            self._nodes = np.cos(np.pi * orders / orders[-1])
            self._weights = (-1.0) ** orders * np.where(orders % orders[-1], 1, 0.5)
        self._values = functions(piece.center + piece.unit * self._nodes)
        self._vectors: Array = np.zeros((0, 0))
        """The Arnoldi vectors of the linear system, one to a row."""
        self._chains: dict[int, slice] = {}

    def request(self, chain: int, shift: complex, size: int, loads: int) -> Request:
        particular, _, weights = self._prepare(chain, shift, size)
        # Terms that do not depend on z drop out, with their cost and their rounding errors.
        changes = weights * (self._functions(shift) - self._values).T
        return Request.continuing((changes @ particular).transpose(1, 0, 2), loads)

    def advance(self, chain: int, shift: complex, solutions: Array) -> None:
        """Take the coordinates of the solutions for the latest request."""
        size, width = solutions.shape
        particular, kernel, weights = self._prepare(chain, shift, size)
        old, continued = self._vectors, particular.shape[2]
        free = solutions.astype(np.result_type(solutions, particular, kernel))
        free[:, :continued] -= weights @ particular
        block = free[:, None] * kernel[:, None]
        block[:, :, :continued] += particular
        block = block.reshape(-1, width).astype(np.result_type(block, old), copy=False)
        for _ in range(2):
            known = (old @ block[: old.shape[1]].conj()).conj()
            block[: old.shape[1]] -= (known.T @ old).T
            block = qr(block, mode="economic", check_finite=False)[0]
        self._vectors = np.vstack([np.pad(old, [(0, 0), (0, len(block) - old.shape[1])]), block.T])
        self._chains[chain] = slice(len(old), len(self._vectors))

    def _prepare(self, chain: int, shift: complex, size: int) -> tuple[Array, Array, Array]:
        """Solve the linearisation's rows other than T's: (shift − z_i) y'_i − y_i is equal for all.

        Returns one solution, the kernel, and the weights with which T's equation sums them.
        """
        latest, count = self._vectors[self._chains.get(chain, slice(0))], len(self._nodes)
        padded = np.pad(latest.T, [(0, size * count - latest.shape[1]), (0, 0)])
        block = padded.reshape(size, count, len(latest))
        gaps = self._piece.scaled(shift) - self._nodes
        nearest = np.argmin(np.abs(gaps))
        closest, gaps[nearest] = gaps[nearest], 1  # The shift may be a node.
        kernel = closest / gaps
        kernel[nearest] = 1
        particular = (block - block[:, [nearest]]) / gaps[:, None]
        return particular, kernel, self._weights / (self._weights @ kernel)
