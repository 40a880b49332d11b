"""The checker, which alone decides what is reported, with what error, and whether that is all.

It sees T or its model, and candidates. It knows nothing of how they were found, and imports no
finder. Whatever it cannot confirm raises `Unresolved`.

- `pairs`, `clusters`, `winding` and `spectrum` work on a small dense model.
- `residuals` checks pairs against T itself.
- `probes` bounds what a projection may lack, and `prediction` what an interpolant may.
- `inertia` and `determinant` count on T itself.
"""
