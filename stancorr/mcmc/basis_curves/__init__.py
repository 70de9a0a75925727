"""Sampling of curves that are linear in normal coefficients, given their hyperparameters."""
