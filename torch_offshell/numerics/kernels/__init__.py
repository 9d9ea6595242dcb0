"""Pointwise formulas: their tracing, their derivatives and their compilation."""
