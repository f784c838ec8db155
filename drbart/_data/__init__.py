"""A user's table as checked arrays, which every family of model is fitted to and predicts from.

`training.py` puts the rest together, and is the place to start. Nothing here knows of a sampler.
"""
