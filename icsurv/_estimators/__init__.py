"""The public estimators: parameters, validation and prediction."""
