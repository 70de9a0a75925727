"""Models without time: one covariance matrix, or any Stan program on spheres."""
