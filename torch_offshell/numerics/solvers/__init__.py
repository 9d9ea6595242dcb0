"""Batched GMRES, its first guesses and its derivative."""
