# DR-BART-LH for log weekly wages in the US census, as in the paper's second application.
response: logwk
covariates: [educ, exper, black]
preset: paper
scale:
  latent: false
