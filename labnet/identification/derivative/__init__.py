"""The paper's method: each stage's edges from one derivative of the samples at t = 0."""
