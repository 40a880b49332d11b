"""The reduced model of a large T: its projection on a basis Q that grows until it is accurate.

A caller states a *demand*: residuals T(z)Qc − v that must be small (`demands`). The right-hand
sides v are called *loads*. A loop (`growth`) solves for new directions and adds them to Q
(`model`). Nothing here decides what is reported, so its thresholds affect only the cost.
"""
