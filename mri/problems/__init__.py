"""The ways to state a problem."""
