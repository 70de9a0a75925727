"""Priors for static correlation and covariance matrices."""
