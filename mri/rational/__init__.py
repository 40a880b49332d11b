"""Small dense mathematics of rational functions."""
