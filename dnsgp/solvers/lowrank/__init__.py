"""The streaming solver for very smooth kernels, whose unknowns are the weights of a few thousand pivots."""
