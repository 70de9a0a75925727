"""Dependence of the noise within trials."""
