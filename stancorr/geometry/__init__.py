"""Spheres, curves on spheres, and the pattern of a Cholesky factor."""
