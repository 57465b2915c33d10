"""Covariance of the coefficients, and the held-out score."""
