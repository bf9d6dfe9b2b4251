"""Saving and loading: the stored formats, and output that appears whole or not at all."""
