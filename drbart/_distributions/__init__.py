"""Conditional distributions of the response, and what is computed from them, for any model.

A model supplies `Conditionals` (protocol.py), which give `NormalMixtures` (mixture.py) a block of
draws and rows at a time (blocks.py). These may be wrapped, in this order, to limit their tails
(damped.py), to apply survey weights (reweighted.py), to mix over draws or rows (pooled.py), and to
undo a transform of the response (transformed.py). The last step may also add atoms (atoms.py) or
round to counts (counts.py). Quantiles, highest-density regions and the CRPS (functionals.py), tail
means (partial_means.py) and expectations (quadrature.py) need only the interface that all share.
"""
