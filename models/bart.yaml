# BART: a normal whose mean varies with x.
response: y
preset: paper
location:
  latent: false
scale: constant
