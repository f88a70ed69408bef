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
  - Start here: [models.md, simulating.md, accuracy.md, gradients.md, calibration.md, plots.md, cli.md]
  - More simulation: [boundaries.md, jumps.md, schemes.md, multilevel.md, engines.md, scale.md]
  - More fitting: [data.md, covariates.md, particles.md, fitting-methods.md]
  - Background: [method.md, telomere.md, evidence.md, benchmarks.md, diffrax.md, architecture.md]
  - Reference: [api.md, limits.md, changelog.md]
