"""How the modes are seen: at even steps, at uneven times, or through a known input."""
