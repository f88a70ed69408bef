site_name: jaxswitch
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [attr_list, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - Basics: [models.md, simulating.md, accuracy.md, method.md, telomere.md, plots.md, cli.md]
  - Going further:
      - schemes.md
      - convergence.md
      - gradients.md
      - boundaries.md
      - switching.md
      - jumps.md
      - multilevel.md
      - engines.md
      - scale.md
  - Fitting: [calibration.md, covariates.md, particles.md, fitting-methods.md, data.md]
  - Reference: [api.md, benchmarks.md, diffrax.md, architecture.md, limits.md]
