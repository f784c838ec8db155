"""The steps of a sweep. `sweep.py` chooses those that a model needs, and puts them in order."""
