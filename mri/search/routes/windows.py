"""A closer look at a large problem's cluster, by the dense search of a compression of T⁻¹.

Near a few eigenvalues, (LᴴT(z)⁻¹R)⁻¹ is a Schur complement of T, with their multiplicities and
Jordan structure. Each of its values costs a factorization, so only doubtful clusters come here.
"""

from mri.errors import SingularError
from mri.search.findings import SINGULAR, Eigenvalue, Stuck, Unresolved
from mri.search.ledger import log
from mri.search.model.large import Large
from mri.search.model.sources import Inverted
from mri.search.piece import Piece
from mri.search.routes.dense import Search, window_width

_WIDER = 100


def resolve(
    large: Large,
    piece: Piece,
    cluster: Eigenvalue,
    gap: float,
    tol: float,
    seed: int,
    faint: int = 0,
) -> tuple[list[tuple[Eigenvalue, int]], list[Eigenvalue]]:
    """The cluster's eigenvalues with the keys of their vectors, and those that are outside.

    `gap` is the distance to the next pole of T⁻¹. Up to `faint` copies may prove spurious.
    """
    value, copies, error, _ = cluster
    widest = min(max(gap / 2, 3 * error), piece.radius / 4)
    reach, width = (
        min(window_width(error, copies), widest),
        min(copies + (copies > 1), large.layout.dimension),
    )
    while True:
        try:
            search = _search(large, piece, value, reach, width, tol, seed)
            break
        except (Stuck, SingularError, Unresolved) as error:
            if reach >= widest or not (isinstance(error, SingularError) or SINGULAR in str(error)):
                raise Unresolved(str(error)) from error
            # Round a defective eigenvalue T is singular over a zone, which may fill the window.
            reach = min(_WIDER * reach, widest)
    pairs = [p for p in search.pairs if abs(p.eigenvalue.value - value) <= reach]
    outside = [e for e in search.outside if abs(e.value - value) <= reach]
    outside = [e for e in outside if e.error < piece.region.distance(e.value)]
    missing = copies - sum(e.multiplicity for e in [*(p.eigenvalue for p in pairs), *outside])
    # A surrogate may overlook a faint copy beside strong ones, which a spare direction shows.
    # But if the window reaches the next pole, a further copy may be that one, counted twice.
    if missing and (
        search.flaw
        or missing > faint
        or (missing < 0 and gap <= reach)
        or any(p.vectors.shape[1] == width for p in pairs if missing < 0)
    ):
        raise Unresolved(search.flaw or f"the multiplicity of the pole {value:.8g} is unclear")
    return [(p.eigenvalue, large.keep_responses(p.point, p.images)) for p in pairs], outside


def _search(
    large: Large, piece: Piece, value: complex, reach: float, width: int, tol: float, seed: int
) -> Search:
    window = piece.window(value, reach + 2 * float(piece.region.distance(value)))
    log.debug("a window of radius %.1e and width %d at %s", window.radius, width, value)
    (z,) = window.generic(1, window.rng(0))
    window.near(z, window.radius / 20, lambda z: large.focus(z, width))
    search = Search(Inverted(large.compressed), window, tol, seed)
    search.run()
    return search
