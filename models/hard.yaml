# The default model with hard trees alone.
response: y
location:
  soft_trees: 0
