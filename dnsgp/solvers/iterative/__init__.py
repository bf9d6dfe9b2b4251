"""The iterative solver: conjugate gradients on the fast product."""
