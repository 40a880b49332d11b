"""The finder for large matrices: Galerkin projection on a rational Krylov space."""
