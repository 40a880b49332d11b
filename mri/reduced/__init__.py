"""The one reduced model of a large T: its projection on a basis Q that grows until it is enough.

A job is a set of *demands*, which are residuals T(z)Qc − v that must be small (`demands`). One loop
(`growth`) solves for new directions and adds them to Q (`model`). Nothing here decides what is
reported, so its thresholds affect the cost alone.
"""
