"""A package, so that no dependency's own `tests` can hide it."""
