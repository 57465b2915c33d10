"""The nonparametric estimate of a survival function, and its limits."""
