"""What a model is: parts, priors, presets and YAML. Nothing here knows of JAX or of data."""
