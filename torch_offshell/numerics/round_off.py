"""How much round-off there is in float64. Every floor in the package is one of these."""

EPSILON = 2.0**-52
IN_DERIVATIVE = 10 * EPSILON
"""In one evaluation of the equations, as a share of a field's size times the largest k²."""
IN_RUN = 1e-13
"""What a run gathers in a field, as a share of its size."""
