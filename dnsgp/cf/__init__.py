"""CF metadata: what values mean, which variables are coordinates, and where their cells lie."""
