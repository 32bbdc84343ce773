"""From poles to the best signal with those poles, and the shape of the cost around it."""
