"""The finders, which propose eigenpairs. They may be heuristic: nothing they say is believed."""
