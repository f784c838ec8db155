# Centiles of height that never fall with age, from several visits of each child.
format_version: 2
response: height
location:
  - monotone: {age: increasing}
  - kind: group
    column: child
