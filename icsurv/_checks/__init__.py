"""Score tests of a fit's assumptions, from what each model says of its own residuals."""
