"""The time loop of a batch, how each member ends, and gradients. Knows no files."""
