"""Fits, and what can be read, drawn, compared and saved from them."""
