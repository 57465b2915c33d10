"""The parts of the variance methods and of score tests, and the workers for refits."""
