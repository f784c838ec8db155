# Heteroscedastic BART: a normal whose mean and variance vary with x.
response: y
preset: paper
location:
  latent: false
scale:
  latent: false
