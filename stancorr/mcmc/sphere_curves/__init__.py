"""Transitions for curves over time, on spheres or off them."""
