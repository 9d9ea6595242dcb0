"""The elliptic solver of a torus, with its uniform modes."""
