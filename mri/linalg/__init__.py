"""Distributed rows, their scaling and factorization, and orthonormal bases."""
