"""The descent from one start, and the search among starts."""
