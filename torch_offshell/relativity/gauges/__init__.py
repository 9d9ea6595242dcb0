"""Slicings and shifts, one a file."""
