"""The models: data and options in, a target for the samplers out."""
