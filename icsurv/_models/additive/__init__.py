"""The additive hazards model."""
