"""Rhythms: the analytic signal of a frequency band, and the measures of its coupling."""
