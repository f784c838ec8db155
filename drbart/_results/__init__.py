"""A fitted model: its predictions, scores, ArviZ data and file. Nothing here draws a plot.

`Fit` holds a `Posterior`. Asking it about some rows makes a `Query`, which evaluates distributions
block by block, and `Prediction` labels those results for the user. Other modules of drbart look
inside the two public classes only through `FitInternals` and `query_of`.
"""
