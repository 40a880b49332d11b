"""The poles of a barycentric form, from the arrowhead pencil."""

import numpy as np
import scipy.linalg

from mri.parallel import Array
from mri.rational.barycentric import Barycentric


def poles(form: Barycentric) -> Array:
    """The finite zeros of d, at most S − 1, sorted and repeated by order."""
    nodes = form.nodes
    # A node whose weights vanish is an eigenvalue of the pencil, but no zero of d.
    same_or_later = (nodes.points[:, None] == nodes.points) & (
        nodes.orders[:, None] <= nodes.orders
    )
    live = np.append(True, same_or_later @ (form.weights != 0))
    matrix = nodes.arrowhead(form.weights)[np.ix_(live, live)]
    matrix[0] /= np.linalg.norm(matrix[0])

    # Each leading zero in the first row of the Hessenberg form is a pole at infinity. Left in,
    # m of them would come back as a ring of false poles of radius eps^(−1/m).
    reduced = scipy.linalg.hessenberg(matrix)
    lost = int(np.argmax(np.abs(reduced[0, 1:]) > 4 * len(matrix) * np.finfo(float).eps))
    if lost:
        matrix = reduced[lost:, lost:].copy()
        matrix[0] = np.append(0, reduced[0, lost + 1 :] / np.linalg.norm(reduced[0]))
        matrix[1, 0] = 1

    mass = np.diag(np.arange(len(matrix)) > 0).astype(float)
    top, bottom = scipy.linalg.eigvals(matrix, mass, homogeneous_eigvals=True)
    # Two eigenvalues of the pencil are always infinite.
    finite = np.argsort(np.arctan2(np.abs(top), np.abs(bottom)))[:-2]
    finite = finite[bottom[finite] != 0]
    return np.sort(nodes.center + nodes.scale * top[finite] / bottom[finite])
