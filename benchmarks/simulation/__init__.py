"""Comparisons between methods, which the check of coverage does not make."""
