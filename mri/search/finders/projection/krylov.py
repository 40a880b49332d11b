"""Which right-hand side to solve for next, so that each solve adds one more derivative of u.

With T(z) in barycentric form, u(z) is a part of the solution of a linear system of several times
the size. Rational Arnoldi on that system, with vectors stored as coordinates in the snapshots,
spans the derivatives of u at the shifts (the paper's confluent points) without their bad
conditioning. This is the compact form of Van Beeumen, Meerbergen and Michiels (2015).

If only one term varies, T is a linear pencil in that term's function, and needs no larger system.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from mri.parallel import Array
from mri.rational.expansion import Cardinal, Expansion


class Request(NamedTuple):
    """Right-hand sides: Σ_k A_k Q `states[k]`, plus V `mix`, followed by the `probes` in V."""

    states: Array
    probes: range
    mix: Array | None = None


class Krylov:
    """Small arrays on rank 0, all kept in `state` so that they can be saved.

    `values[i, k]` is f_k at the support point `points[i]`, whose weight is `weights[i]`.
    Each group of ranks continues its own chain of blocks.
    """

    def __init__(self, state: dict[str, Array], values: Array) -> None:
        self._state, self._values = state, values
        self._points, self._weights = state["points"], state["weights"]
        state.setdefault("arnoldi", np.zeros((0, 0)))
        state.setdefault("chains", np.zeros((0, 2), dtype=int))

    def rebase(self, coordinates: Array) -> None:
        """Go on in another basis, in which the snapshots have these triangular coordinates."""
        old, count = self._state["arnoldi"], len(self._points)
        rows = old.shape[1] // count
        moved = coordinates[:rows, :rows] @ old.reshape(len(old), rows, count)
        self._state["arnoldi"] = np.linalg.qr(moved.reshape(old.shape).T)[0].T

    def request(
        self, chain: int, shift: complex, coefficients: Array, rows: int, probes: int
    ) -> Request:
        """The next solve of a chain at `shift`, where f is `coefficients`."""
        particular, _, weights = self._prepare(chain, shift, rows)
        # Terms that do not depend on z drop out, with their cost and their rounding errors.
        states = (weights * (coefficients - self._values).T @ particular).transpose(1, 0, 2)
        return Request(states, range(particular.shape[2], probes))

    def advance(self, chain: int, shift: complex, solution: Array) -> float:
        """Take the coordinates of the solution for the latest request.

        Returns the step's gain, which is about 1 over the distance to the nearest eigenvalue.
        """
        rows, width = solution.shape
        particular, kernel, weights = self._prepare(chain, shift, rows)
        old, continued = self._state["arnoldi"], particular.shape[2]
        free = solution.astype(np.result_type(solution, particular, kernel))
        free[:, :continued] -= weights @ particular
        block = free[:, None] * kernel[:, None]
        block[:, :, :continued] += particular
        block = block.reshape(-1, width).astype(np.result_type(block, old), copy=False)
        gain = np.linalg.norm(block[:, :continued], axis=0).max(initial=0)
        arnoldi = np.zeros((len(old) + width, len(block)), np.result_type(old, block))
        arnoldi[: len(old), : old.shape[1]] = old
        for _ in range(2):
            known = (old @ block[: old.shape[1]].conj()).conj()
            block[: old.shape[1]] -= (known.T @ old).T
            block = qr(block, mode="economic", check_finite=False)[0]
        arnoldi[len(old) :] = block.T
        chains = self._state["chains"]
        chains = np.vstack([chains, np.zeros((max(0, chain + 1 - len(chains)), 2), int)])
        chains[chain] = len(old), len(arnoldi)
        self._state.update(arnoldi=arnoldi, chains=chains)
        return float(gain)

    def _prepare(self, chain: int, shift: complex, rows: int) -> tuple[Array, Array, Array]:
        """Solve all equations but T's own: (shift − z_i) y'_i − y_i is the same for each i.

        Returns one solution, the kernel, and the weights with which T's equation sums them.
        """
        chains, count = self._state["chains"], len(self._points)
        start, stop = chains[chain] if chain < len(chains) else (0, 0)
        latest = self._state["arnoldi"][start:stop]
        block = np.zeros((rows * count, stop - start), latest.dtype)
        block[: latest.shape[1]] = latest.T
        block = block.reshape(rows, count, stop - start)
        gaps = shift - self._points
        nearest = np.argmin(np.abs(gaps))
        closest, gaps[nearest] = gaps[nearest], 1  # The shift may be a support point.
        kernel = closest / gaps
        kernel[nearest] = 1
        particular = (block - block[:, [nearest]]) / gaps[:, None]
        return particular, kernel, self._weights / (self._weights @ kernel)


class PencilKrylov:
    """The like for T = A + g(z)B: each step solves for B times the last one's new vectors.

    `state["own"]` is an orthonormal basis of the Krylov space, which other snapshots must not join.
    """

    def __init__(self, state: dict[str, Array], values: Array, varying: Array) -> None:
        self._state, self._values, self._varying = state, values, varying

    def rebase(self, coordinates: Array) -> None:
        state = self._state
        if "arnoldi" in state and "own" not in state:  # These are `Krylov`'s snapshots.
            state["own"] = np.eye(len(coordinates))
            state["chain0"] = state["own"][:, -int(state["probes"]) :]
        for name in self.names(state):
            state[name] = np.linalg.qr(coordinates[:, : len(state[name])] @ state[name])[0]

    @staticmethod
    def names(state: dict[str, Array]) -> list[str]:
        """Those of its arrays, none of which depends on the piece."""
        return [name for name in state if name == "own" or name.removeprefix("chain").isdigit()]

    def request(
        self, chain: int, shift: complex, coefficients: Array, rows: int, probes: int
    ) -> Request:
        block = self._state.get(f"chain{chain}", np.zeros((0, 0)))
        changes = (coefficients - self._values) * self._varying
        change = changes[np.abs(changes).sum(axis=1).argmax()]
        states = change[:, None, None] * np.pad(block, [(0, rows - len(block)), (0, 0)])
        return Request(states, range(block.shape[1], probes))

    def advance(self, chain: int, shift: complex, solution: Array) -> float:
        continued = self._state.get(f"chain{chain}", solution[:, :0]).shape[1]
        own, (rows, width) = self._state.get("own", np.zeros((0, 0))), solution.shape
        if own.shape == (rows - width,) * 2:  # As usual, there are no other snapshots.
            own = np.eye(rows)
        else:
            own, new = np.pad(own, [(0, rows - len(own)), (0, 0)]), solution
            for _ in range(2):
                new = qr(new - own @ (own.conj().T @ new), mode="economic", check_finite=False)[0]
            own = np.hstack([own, new])
        self._state.update({"own": own, f"chain{chain}": own[:, -width:]})
        return float(np.linalg.norm(solution[:, :continued], axis=0).max(initial=0))


def support(functions: Expansion) -> dict[str, Array]:
    """The nodes and weights of a barycentric form of the functions."""
    if isinstance(functions, Cardinal):
        return {"points": functions.nodes, "weights": functions.weights}
    orders = np.arange(len(functions.values))
    weights = (-1.0) ** orders * np.where(orders % orders[-1], 1, 0.5)
    return {"points": np.cos(np.pi * orders / orders[-1]), "weights": weights}
