"""The model of T on a piece: a short sum of matrices times rational functions."""
