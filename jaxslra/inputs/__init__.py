"""From users' values to checked arrays, or to an error that names the cause."""
