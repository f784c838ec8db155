format_version: 2
family: drbart
response: visits
covariates:
- x
- group
- weight
resolution: 1.0
censoring:
  event: complete
support: counts
atoms: []
preset: adaptive
location:
- kind: forest
  trees: 5
  latent: true
  max_depth: 3
  split_probability: 0.95
  depth_penalty: 2.0
  min_leaf_rows: 5
  sparse: true
  soft: false
  shrinkage: 2.0
  learn_leaf_scale: true
- kind: offset
  column: weight
scale:
  kind: forest
  trees: 5
  latent: true
  max_depth: 3
  split_probability: 0.95
  depth_penalty: 2.0
  min_leaf_rows: 5
  sparse: true
  soft: false
  log_variance_precision: 0.5
  bandwidth_fraction: 0.5
  learn_bandwidth: true
  bandwidth_df: 3.0
  min_bandwidth: auto
tilt:
  kind: forest
  trees: 5
  latent: false
  max_depth: 3
  split_probability: 0.95
  depth_penalty: 2.0
  min_leaf_rows: 5
  sparse: true
  soft: false
  shrinkage: 1.0
  learn_leaf_scale: true
max_cuts: 255
latent_cuts: 31
latent_grid: random
response_range: trimmed
