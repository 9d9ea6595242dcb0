"""Who does the work: cores and clusters."""
