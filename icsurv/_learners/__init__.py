"""Learn a predictor f for the hazard Λ(t) exp f(X), as far as held-out subjects bear it out."""
