"""Inspecting a first slice, and solving its constraints."""
