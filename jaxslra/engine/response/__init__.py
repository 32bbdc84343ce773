"""The basis for a response: modes behind a known input."""
