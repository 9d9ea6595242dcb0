"""The long physics checks. Each module's functions yield the lines of a Markdown table."""
