"""What is measured after each step, and what follows: trust, termination and its diagnosis."""
