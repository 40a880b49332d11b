"""Σ f_k A_k on the unknowns that a search works with."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from mri.linalg.basis import Basis
from mri.linalg.graph import is_thin
from mri.linalg.layout import Layout
from mri.linalg.rows import Pattern
from mri.linalg.subset import Stack
from mri.parallel import Array
from mri.search.model.part import Part


class Operator:
    """The terms, with a part for each stack. All is collective."""

    def __init__(self, layout: Layout, stacks: list[Stack]) -> None:
        self._layout, self._stacks = layout, stacks
        self.pattern = Pattern([stack.pattern for stack in stacks])
        self._cuts = np.cumsum([len(stack.values) for stack in stacks])[:-1]
        self.parts = [Part(layout, stack) for stack in stacks]
        full = [i for i, part in enumerate(self.parts) if isinstance(part.rows, slice)]
        # Parts that have the same rows can share a pass over the basis.
        self.batches = [[i] for i in range(len(stacks)) if i not in full]
        if full:
            self.batches.insert(0, full)

    @cached_property
    def thick(self) -> bool:
        """Whether factors cost so many steps that one set is likely to serve a whole piece."""
        return not is_thin(self._layout.comm, self.pattern.union, 20)

    def rows_times(self, rows: Array) -> Array:
        """rows A_k for each k, on this rank's unknowns; `rows` is given by its transpose."""
        products = []
        for part in self.parts:
            for matrix in part.matrices:
                image = matrix.transposed(rows[part.rows])
                products.append(np.zeros(rows.shape, image.dtype))
                products[-1][part.rows] = image
        return np.hstack(products)

    def assemble(self, coefficients: Array) -> sp.csr_array:
        """Σ coefficients[k] A_k, always on the same pattern."""
        values = [stack.values for stack in self._stacks]
        return self.pattern.combine(np.split(coefficients, self._cuts), values)

    def images(self, coefficients: Array, block: Array) -> Iterator[Array]:
        """Σ_k f[k] A_k block, for each row f of the coefficients."""
        products = [np.array(list(part.products(block[part.rows]))) for part in self.parts]
        for f in coefficients:
            image = np.zeros(block.shape, np.result_type(f, *products))
            for part, mine, stack in zip(
                self.parts, np.split(f, self._cuts), products, strict=True
            ):
                image[part.rows] += np.tensordot(mine, stack, 1)
            yield image

    def apply(self, basis: Basis, states: Array, real: bool = False) -> Array:
        """Σ_k A_k Q states[k], where Q has a subset for each part. With `real`, its real part."""
        result = np.zeros((self._layout.local, states.shape[2]), order="F")
        mixes = {}
        for i, mine in enumerate(np.split(states, self._cuts)):
            plain = not np.iscomplexobj(self._stacks[i].values) and basis.vectors().dtype == float
            if (mine := mine.real if real and plain else mine).any():
                mixes[i] = np.hstack(list(mine))
        for group in self.batches:
            if not (used := [i for i in group if i in mixes]):
                continue
            blocks = basis.combine(np.hstack([mixes[i] for i in used]), used[0])
            cuts = np.cumsum([mixes[i].shape[1] for i in used])[:-1]
            for i, block in zip(used, np.split(blocks, cuts, axis=1), strict=True):
                part = self.parts[i]
                image = part.sum(block.reshape(len(block), len(part.matrices), states.shape[2]))
                image = image.real if real else image
                result = result.astype(np.result_type(result, image), copy=False)
                result[part.rows] += image
        return result
