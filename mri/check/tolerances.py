"""The constants on which a verdict rests, each with its bound or the word "empirical"."""

from mri.search.piece import EPS

# Pairs and their errors.

STANDARD_ERRORS = 4
"""An error that noise causes is reported as so many standard errors."""
ISOLATED = 30
"""First order holds if the next eigenvalue or pole is this many errors away. Noise of four standard
errors scatters the copies of a defective eigenvalue at most 8π first-order errors apart."""
SAME = 1e-12
"""Values that agree to this relative accuracy are one eigenvalue. Empirical."""
ROUNDED = 200 * EPS
"""A residual below this share of T's terms is the rounding of solves and sums. Empirical."""
UNAVOIDABLE = 100
"""An error within so many standard errors of T's own rounding cannot be reduced. Empirical."""
AVOIDABLE = 1e4
"""An error beyond so many comes from the piece's scales or fit, so a window cuts it. Empirical."""
UNEVEN = 1e4
"""Where T's rows differ more than this in size, a norm overstates its rounding. Empirical."""
OUTSIDE = 10
"""An error is an estimate, so only a value that is so many errors away is surely outside."""
ALIKE = 0.1
"""Within this share of a true pair, a given one is inaccurate and not false. Empirical."""

# Counts on a small model.

CLEAR = 1 / STANDARD_ERRORS
"""Rouché's theorem needs the relative error of det T below 1. This bounds its standard error."""
SIGNIFICANT = 10
"""A contour moment counts as nonzero at so many standard errors."""
BLURRED = 1e-5
"""Eigenvalues that are known to differ are reported as one only if noise joins them within this
share of their size or their gap. Empirical."""
APART = 8
"""A cluster must be so many times its error from the next eigenvalue. Empirical."""
BLIND = 1e-6
"""The circle round a small T's pole may be this share of the region. Empirical."""
NEAR = 1e-3
"""Values within this share of a piece's radius are examined as if they were inside it."""

# Probes.

RISK = 1e-5
"""The intended chance that one given eigenvector is hidden from the spare probes."""
CERTAIN = 1e-12
"""The same chance for the test of definiteness, and for the Neumann series at a branch point."""
CERTIFICATE = 1e-3
"""The aim for the probes' residuals. Two spare real probes then give a risk of about its square."""
USELESS = 0.2
"""A residual this large shows nothing, since a missing eigenvalue would leave about 1."""
SKETCH_ROWS = 12
"""So many Gaussian rows understate a norm fourfold with a chance below 4e-6 (χ² with 12)."""
PREDICTED = 1e-8
"""A fit of a solver must predict samples to this share of their least singular value. Empirical."""
NOISY = 10
"""Or it must predict them to so many times their noise. Empirical."""
HIDING = 0.03
"""A solver's noise of this share of the least singular value could hide a residue. Empirical."""

# Disks that are left out.

LISTED = 40
"""An eigenvalue with more eigenvectors than this is reported as a kernel."""
ZOOM = 30
"""A disk is searched as a window of its own if it is this many times smaller than its piece."""
NEGLIGIBLE_DISK = 1e-10
"""A disk round a pole that is below this share of the region gets no window. Chosen."""
WIDEST_POLE_DISK = 1e-3
"""A disk round a pole that stays above this share of the region makes the search incomplete."""
