"""Initial data and exact solutions, one family a file, listed in `catalogue.py`."""
