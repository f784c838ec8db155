format_version: 1
family: drgp
response: y
covariates:
- x
- group
inducing_points: 6
latent_points: 5
quadrature_nodes: 48
relevance_scale: 1.0
bandwidth_fraction: 0.25
bandwidth_df: 3.0
