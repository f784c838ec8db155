"""What is learned after the chains have run, and applied to every draw's distributions.

Survey weights turn the sample's distribution into the population's (`selection.py`, which
`weight_chains.py` and `weight_sweep.py` fit). Then limits damp the tails that undoing a transform
would magnify (`tail_limits.py`). Both measure responses against a few fixed draws (`pilot.py`).
`adjusted.py` puts them together, and is the place to start.
"""
