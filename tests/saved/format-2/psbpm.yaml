format_version: 1
family: psbpm
response: y
covariates:
- x
- group
components: 3
relevance_scale: 1.0
bandwidth_df: 3.0
