"""Padded forests: layout, evaluation and invariants. Nothing here knows of a likelihood."""
