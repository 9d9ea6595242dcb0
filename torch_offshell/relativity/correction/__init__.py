"""Solving the paper's equation (14): a solver for each kind of domain, and Newton's method."""
