site_name: jaxstep
site_description: Minimisation, fits, equations and constraints in JAX

theme:
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections

extra_css: [style.css]

nav:
  - Getting started: index.md
  - Minimise:
      - Objectives: objectives.md
      - Statuses: statuses.md
      - Derivatives: derivatives.md
  - Fit:
      - Fitting: fitting.md
      - Errors and intervals: uncertainty.md
  - Solve equations: equations.md
  - Constrain:
      - Bounds: bounds.md
      - Constraints: constraints.md
  - Many at once:
      - Batches: batches.md
      - Devices and memory: devices.md
      - Native code and XLA: compilers.md
  - Other ways in:
      - From other libraries: migrating.md
      - optax: optax.md
      - Stepping and checkpoints: stepping.md
  - Methods:
      - The default method: default.md
      - When a run ends: termination.md
      - The certificate: certificate.md
      - Choosing a method: methods.md
      - Newton and preconditioners: newton.md
      - Writing a rule: rules.md
  - Reference:
      - API reference: api.md
      - Benchmarks: benchmarks.md
      - The referee: referee.md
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
