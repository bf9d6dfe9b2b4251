"""The dense and the iterative solver for sums of kernels, and for groups."""
