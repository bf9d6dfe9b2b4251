"""Vecchia's approximation: each point given a few earlier neighbours. It preconditions, and it learns."""
