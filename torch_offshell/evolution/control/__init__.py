"""Choosing each member's steps and grids, and cutting the work into legs and chunks."""
