"""Initial data and exact solutions, one family a file."""
