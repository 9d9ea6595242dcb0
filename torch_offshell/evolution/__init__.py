"""The time loop of a batch, the fate of each member, and gradients. Knows no files."""
