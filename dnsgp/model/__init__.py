"""The Gaussian process, its posterior, and how they are saved."""
