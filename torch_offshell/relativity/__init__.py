"""Geometry, the ADM equations, gauges, constraints, laws and the correction."""
