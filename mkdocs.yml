site_name: drbart
site_description: Bayesian density regression with additive regression trees, in JAX
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

nav:
  - index.md
  - interface.md
  - answers.md
  - baselines.md
  - model.md
  - Terms: terms.md
  - Groups: groups.md
  - treatments.md
  - formulas.md
  - Zeros and counts: support.md
  - Survival: survival.md
  - Data: data.md
  - tables.md
  - Scale: scale.md
  - sklearn.md
  - NumPyro and JAX: numpyro.md
  - sampler.md
  - files.md
  - benchmarks.md
  - Simulations: simulations.md
  - architecture.md
  - reference.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_", "!^model_"]
            heading_level: 3
            inherited_members: [fit, numpyro_model, to_yaml]
            show_bases: false
            show_root_heading: true
            show_source: false
