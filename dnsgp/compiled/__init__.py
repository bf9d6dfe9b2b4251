"""Building blocks for numba code: compilation settings and fast function tables."""
