format_version: 1
family: sbartds
response: y
covariates:
- x
- group
trees: 4
max_depth: 2
softness: 0.1
amplitude: 1.5
length_scale: 0.64
quadrature_nodes: 128
