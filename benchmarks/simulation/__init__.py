"""Bias, coverage and the size of tests."""
