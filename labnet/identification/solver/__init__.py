"""Nonlinear least squares with bounds and priors. It knows no network."""
