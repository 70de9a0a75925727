"""Conditions, groups, covariates and subjects in one model."""
