"""Recordings: reading, checking and filtering them."""
