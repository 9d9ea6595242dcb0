"""The benchmarks. Each function yields the lines of a Markdown table."""
