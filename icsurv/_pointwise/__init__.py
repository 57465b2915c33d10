"""The limit distributions of step estimates, and the table of their pointwise limits."""
