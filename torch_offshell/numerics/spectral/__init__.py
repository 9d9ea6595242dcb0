"""Periodic grids, derivatives and bands of Fourier modes."""
