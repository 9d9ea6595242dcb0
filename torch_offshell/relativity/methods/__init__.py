"""The ways to make the constraints follow a law, one a file."""
