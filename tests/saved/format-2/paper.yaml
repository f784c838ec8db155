format_version: 1
family: drbart
response: y
covariates:
- x
- group
preset: paper
location:
  kind: forest
  trees: 5
  latent: true
  max_depth: 3
  split_probability: 0.95
  depth_penalty: 2.0
  min_leaf_rows: 5
  sparse: false
  soft: false
  shrinkage: 2.0
  learn_leaf_scale: false
scale:
  kind: constant
  bandwidth_fraction: 0.5
  bandwidth_df: 3.0
  min_bandwidth: 0.0
tilt: false
max_cuts: 255
latent_cuts: 255
latent_grid: even
response_range: full
