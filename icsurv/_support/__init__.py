"""Checks on parameters, warnings, and the use of the machine."""
