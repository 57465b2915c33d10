"""Covariances, confidence limits, test statistics and the held-out score."""
