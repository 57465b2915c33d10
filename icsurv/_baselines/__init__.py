"""Where a baseline may grow, who shares it, and its value once fitted."""
