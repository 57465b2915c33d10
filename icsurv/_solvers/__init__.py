"""Maximisation over a cone. Nothing here knows of survival analysis."""
