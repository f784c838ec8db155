# DR-BART-LH: a location mixture whose bandwidth varies with x alone.
response: y
preset: paper
scale:
  latent: false
