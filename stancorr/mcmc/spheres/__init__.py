"""Transitions for a few unit vectors and Euclidean coordinates."""
