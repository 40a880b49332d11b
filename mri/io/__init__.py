"""Matrix files, problem files, results and checkpoints."""
