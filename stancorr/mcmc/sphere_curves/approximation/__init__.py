"""The Gaussian approximation that guides the moves of curves."""
