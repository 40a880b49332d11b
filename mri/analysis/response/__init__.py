"""The frequency response outputsᵀ T(z)⁻¹ load at many points.

`api` checks the arguments, and `vectors` takes the user's loads and outputs. The points are then
served by the reduced model (`projected`), by the paper's interpolation (`interpolated`), or one by
one (`direct`). Each of these fills a `table`, from which the `result` is made.
"""
