"""Value, gradient and curvature of log-likelihoods, from plain arrays."""
