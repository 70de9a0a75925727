"""Gaussian processes as linear operators: kernels, solvers and conditioning."""
