"""DR-BART: its terms, likelihoods and steps, and how they are sampled and predicted from."""
