"""`mri.track`: eigenvalues as curves over a parameter."""
