site_name: jaxstep
site_description: Smooth minimisation in JAX, built from step-size rules

theme:
  name: material
  font: false
  features:
    - content.code.copy

nav:
  - Overview: index.md
  - Choosing a method: methods.md
  - Statuses: statuses.md
  - Batches and devices: batches.md
  - optax: optax.md
  - Derivatives: derivatives.md
  - Writing a rule: rules.md
  - From other libraries: migrating.md
  - The papers: papers.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - API reference: api.md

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
            show_root_heading: true
            show_source: false
