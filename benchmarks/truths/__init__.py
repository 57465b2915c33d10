"""The grid of known truths: study designs, by models, by every number that a user can print."""
