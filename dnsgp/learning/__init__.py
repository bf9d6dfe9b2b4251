"""Learning a kernel from data, and validating it."""
