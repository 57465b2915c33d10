"""Simulators with known truths, and plain likelihoods. The tests and the benchmarks share them."""
