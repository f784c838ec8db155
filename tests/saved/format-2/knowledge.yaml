format_version: 2
family: drbart
response: share
covariates:
- gappy
- x
- complete
- group
- weight
atoms:
- 0.0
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
  monotone:
    x: increasing
  leaf_scale: HalfNormal(0.1)
- kind: forest
  trees: 5
  latent: true
  max_depth: 3
  split_probability: 0.5
  depth_penalty: 2.0
  min_leaf_rows: 5
  sparse: true
  soft: false
  shrinkage: 8.0
  learn_leaf_scale: true
  by: complete
- kind: group
  column:
  - group
  slopes:
  - weight
scale:
- kind: constant
  bandwidth: LogNormal(-2, 1)
  min_bandwidth: auto
- kind: group
  column:
  - group
  slopes: []
tilt: false
max_cuts: 255
latent_cuts: 31
latent_grid: random
response_range: trimmed
resolution: null
