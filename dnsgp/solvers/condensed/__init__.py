"""The streaming solver on pseudo-observations."""
