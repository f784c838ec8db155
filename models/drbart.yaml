# DR-BART: the location and the bandwidth both vary with x and with the latent u.
response: y
preset: paper
