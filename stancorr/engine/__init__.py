"""Markov chain transitions and their driver. Nothing here knows of models, Stan or plots."""
