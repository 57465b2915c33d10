"""Fitted curves and state probabilities, what follows from them, and the held-out score."""
