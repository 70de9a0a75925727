"""Markov chain transitions. Nothing here knows of models, Stan, files or plots."""
