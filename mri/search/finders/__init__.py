"""The finders, which propose eigenpairs. They may be heuristic, since the gate checks all."""
