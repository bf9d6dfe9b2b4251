"""Posterior variances from small local problems."""
