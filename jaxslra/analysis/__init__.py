"""What is built on top of a fit: rank selection, AR noise and plots."""
