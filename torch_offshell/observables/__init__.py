"""What is measured on a slice."""
