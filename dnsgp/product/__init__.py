"""The kernel matrix times a vector, by non-uniform FFTs: the method of Kielstra and Lindsey (2025)."""
