"""Markov models of any states that are seen at visits, perhaps with errors."""
