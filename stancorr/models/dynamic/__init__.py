"""Models whose mean, standard deviations and correlations change over time."""
