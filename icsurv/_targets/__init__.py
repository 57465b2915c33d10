"""Target builders, and the checks on what users hand in."""
