"""Differentiating an evolution."""
