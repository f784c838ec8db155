format_version: 2
formula: "log(y) ~ forest(x) + year + (1 | school)"
scale: "~ forest(x)"
run:
  seed: 3
  num_warmup: 10
  num_samples: 20
  num_chains: 2
  thinning: 5
