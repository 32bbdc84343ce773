site_name: jaxslra
site_description: Hankel structured low-rank approximation of time series, in JAX
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
nav:
  - index.md
  - fitting.md
  - choosing.md
  - derivatives.md
  - batches.md
  - mathematics.md
  - engine.md
  - performance.md
  - troubleshooting.md
  - migrating.md
  - contributing.md
  - api.md
