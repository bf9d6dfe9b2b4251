"""The streaming solver on a Fourier grid."""
