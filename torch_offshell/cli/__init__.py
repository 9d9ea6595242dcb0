"""Flags, progress and messages. Knows no physics."""
