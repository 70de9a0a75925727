"""The adaptive prior: a steady level, smooth change and episodes for each pair."""
