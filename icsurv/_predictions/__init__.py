"""Fitted models, and what is computed from their curves."""
