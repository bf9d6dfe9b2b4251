"""Fourier plans, channel bases and transforms. Arrays in, arrays out."""
