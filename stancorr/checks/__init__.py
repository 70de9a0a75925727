"""Checks that a user can run on a fit or on the data."""
