"""The mean function of panel counts, and its limits."""
