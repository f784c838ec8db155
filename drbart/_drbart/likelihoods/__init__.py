"""The likelihoods: what lies between the modelled response and the recorded one."""
