site_name: jaxstep
site_description: Smooth minimisation in JAX, built from step-size rules

theme:
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

extra_css: [style.css]

nav:
  - Getting started: index.md
  - Solving:
      - Objectives: objectives.md
      - Statuses: statuses.md
      - Fitting: fitting.md
      - Uncertainty: uncertainty.md
      - Bounds: bounds.md
      - Equations: equations.md
      - Batches: batches.md
      - Derivatives: derivatives.md
      - From other libraries: migrating.md
  - Methods:
      - The default method: default.md
      - When a run ends: termination.md
      - Choosing a method: methods.md
      - Newton and preconditioners: newton.md
      - Writing a rule: rules.md
  - Other ways to run:
      - optax: optax.md
      - Stepping by hand: stepping.md
      - Checkpoints: checkpoints.md
      - Native code and XLA: compilers.md
      - Devices and memory: devices.md
  - Reference:
      - API reference: api.md
      - Benchmarks: benchmarks.md
      - The papers' results: papers.md
      - References: references.md
      - Architecture: architecture.md

exclude_docs: "*.py"

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_options:
              warn_missing_types: false
            filters: ["!^_", "!^tree_"]
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
