"""Covariance structures: how curves make the matrices of a model. A folder for each."""
