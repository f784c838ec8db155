"""A fitted model: its predictions, its ArviZ data and its file. Nothing here draws a plot."""
