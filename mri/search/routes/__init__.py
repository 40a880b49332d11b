"""The search of one piece, for each kind of problem: a model, a finder, and then the checker."""
