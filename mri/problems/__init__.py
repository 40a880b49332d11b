"""The ways to state a problem, and the solvers behind them."""
