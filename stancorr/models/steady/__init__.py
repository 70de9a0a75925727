"""The model of corr="steady": one matrix for each cell, and none of time."""
