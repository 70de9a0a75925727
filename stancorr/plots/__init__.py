"""Figures, drawn from arrays and labels. They know nothing of fits."""
