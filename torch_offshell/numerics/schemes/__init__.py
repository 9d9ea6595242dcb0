"""Runge-Kutta schemes, a tableau a file."""
