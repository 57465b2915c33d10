"""Limits for step estimates: likelihood ratios, Wald limits and subsampling."""
