"""How the chains of any family are run. Start reading at `run.py`.

A family supplies a `Sampler`, and nothing here knows what its sweeps do.
"""
