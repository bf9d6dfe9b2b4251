"""Kernels, their profiles and spectra, fields and geometry. NumPy and SciPy only."""
