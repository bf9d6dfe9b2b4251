"""The dense, iterative and streaming solvers, and the choice among them."""
