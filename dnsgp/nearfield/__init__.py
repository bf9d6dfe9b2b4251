"""Real-space numerics: neighbours, the sparse part and the factor. Arrays in, arrays out."""
