"""The basis for even steps: chains of all-pass sections."""
