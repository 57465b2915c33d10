"""The Cox, Cox-Aalen and transformation models, which share the hazard W'Λ(t) exp(Z'θ)."""
