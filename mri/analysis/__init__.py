"""What is built on a search: left vectors, checks of given pairs, responses and sweeps."""
