"""Slices as users hold them."""
