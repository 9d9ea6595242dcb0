"""Slice files, a format a file."""
