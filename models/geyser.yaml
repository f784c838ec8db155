# Old Faithful (geyser in the R package MASS): waiting times given the eruption's duration.
response: waiting
covariates: [duration]
