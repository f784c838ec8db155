"""DR-BART as one step of a larger sampler, in which the user's own model gives an offset."""
