"""The fit: checks, start, search, descent, implicit derivative and result."""
