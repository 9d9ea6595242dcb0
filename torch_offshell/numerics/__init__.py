"""Grids, spectral transforms, GMRES, Runge-Kutta and kernel fusion. Knows no relativity."""
