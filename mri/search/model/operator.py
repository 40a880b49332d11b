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
    """Applies the terms, with a `Part` for each stack of them. All methods are collective."""

    def __init__(self, layout: Layout, stacks: list[Stack]) -> None:
        self._layout, self._stacks = layout, stacks
        self.pattern = Pattern([stack.pattern for stack in stacks])
        self._cuts = np.cumsum([len(stack.values) for stack in stacks])[:-1]
        self.parts = [Part(layout, stack) for stack in stacks]
        full = [i for i, part in enumerate(self.parts) if isinstance(part.rows, slice)]
        # Parts that have the same rows can share a pass over the basis.
        self._batches = [[i] for i in range(len(stacks)) if i not in full]
        if full:
            self._batches.insert(0, full)

    @cached_property
    def has_large_separators(self) -> bool:
        return not is_thin(self._layout.comm, self.pattern.union, 20)

    def rows_times(self, rows: Array) -> Array:
        """Return `rows`ᵀ A_k for each k, transposed, on this rank's unknowns."""
        products = []
        for part in self.parts:
            for matrix in part.matrices:
                image = matrix.transposed(rows[part.rows])
                products.append(np.zeros(rows.shape, image.dtype))
                products[-1][part.rows] = image
        return np.hstack(products)

    def assemble(self, coefficients: Array) -> sp.csr_array:
        """Return Σ coefficients[k] A_k, always on the same pattern."""
        values = [stack.values for stack in self._stacks]
        return self.pattern.combine(np.split(coefficients, self._cuts), values)

    def images(self, coefficients: Array, block: Array) -> Iterator[Array]:
        """Yield Σ_k f[k] A_k block, for each row f of the coefficients."""
        products = [np.array(list(part.products(block[part.rows]))) for part in self.parts]
        for f in coefficients:
            image = np.zeros(block.shape, np.result_type(f, *products))
            shares = np.split(f, self._cuts)
            for part, mine, stack in zip(self.parts, shares, products, strict=True):
                image[part.rows] += np.tensordot(mine, stack, 1)
            yield image

    def apply(self, basis: Basis, coordinates: Array, real: bool = False) -> Array:
        """Return Σ_k A_k Q coordinates[k], or its real part. Q has a subset for each part."""
        width = coordinates.shape[2]
        result = np.zeros((self._layout.local, width), order="F")
        mixes = {}
        for i, mine in enumerate(np.split(coordinates, self._cuts)):
            plain = not np.iscomplexobj(self._stacks[i].values) and basis.vectors().dtype == float
            if real and plain:
                mine = mine.real
            if mine.any():
                mixes[i] = np.hstack(list(mine))
        for batch in self._batches:
            used = [i for i in batch if i in mixes]
            if not used:
                continue
            blocks = basis.combine(np.hstack([mixes[i] for i in used]), used[0])
            cuts = np.cumsum([mixes[i].shape[1] for i in used])[:-1]
            for i, block in zip(used, np.split(blocks, cuts, axis=1), strict=True):
                part = self.parts[i]
                image = part.sum(block.reshape(len(block), len(part.matrices), width))
                image = image.real if real else image
                result = result.astype(np.result_type(result, image), copy=False)
                result[part.rows] += image
        return result
