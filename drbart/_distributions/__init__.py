"""Conditional distributions and what is computed from them, however they were fitted."""
