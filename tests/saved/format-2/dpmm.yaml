format_version: 1
family: dpmm
response: y
covariates:
- x
- group
components: 5
concentration_shape: 2.0
concentration_rate: 1.0
covariance_df: 2.0
