# Each child has a height and a rate of growth of its own, which may be correlated.
format_version: 2
formula: height ~ forest(boy) + age + (1 + age | child)
