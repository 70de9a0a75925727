"""Real channels, with a curve for each mean, each log sd and each pair."""
