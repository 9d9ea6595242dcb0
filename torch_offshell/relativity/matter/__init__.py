"""The kinds of matter, one a file."""
