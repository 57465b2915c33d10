"""One package for each family of models. None imports another."""
