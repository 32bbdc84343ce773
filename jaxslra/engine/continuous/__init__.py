"""The basis for uneven times: clusters of exponents."""
