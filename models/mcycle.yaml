# A simulated motorcycle crash (mcycle in the R package MASS): head acceleration over time.
response: accel
covariates: [times]
