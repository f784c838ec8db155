# DR-BART-L: a location mixture with one bandwidth.
response: y
preset: paper
scale: constant
