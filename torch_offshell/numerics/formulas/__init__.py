"""Users' formulas: text that is parsed into a tree of allowed operations, and never run as code."""
