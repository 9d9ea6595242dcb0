"""The conditions at a wall, and the data from which they measure what comes in."""
