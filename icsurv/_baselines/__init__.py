"""Where a baseline may grow, which subjects and transition it serves, and its fitted value."""
