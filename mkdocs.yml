site_name: jaxslra
site_description: Hankel structured low-rank approximation of time series, in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [wide.css]
markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
validation:
  anchors: warn
exclude_docs: |
  images/draw.py
  __pycache__/
plugins:
  - search
  # docs/tutorials is a link to examples/tutorials. The tests run those scripts too, so a build
  # that only checks the pages can set JAXSLRA_RUN_TUTORIALS=false.
  - mkdocs-jupyter:
      include: ["tutorials/*.py"]
      execute: !ENV [JAXSLRA_RUN_TUTORIALS, true]
      allow_errors: false
      no_prompt: true
      # Its cache sees a changed script, but not a changed library.
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_"]
nav:
  - Start:
      - Overview: index.md
      - concepts.md
      - fitting.md
  - Tutorials:
      - gallery.md
      - tutorials/forecast.py
      - tutorials/ring_down.py
      - tutorials/spectrum.py
      - tutorials/lifetimes.py
      - tutorials/identify.py
      - tutorials/tied.py
      - tutorials/layer.py
      - tutorials/paper.py
  - How-to:
      - choosing.md
      - results.md
      - constraints.md
      - times-and-input.md
      - models.md
      - derivatives.md
      - batches.md
      - troubleshooting.md
      - migrating.md
  - Reference:
      - api.md
      - inputs.md
      - performance.md
      - credits.md
  - Internals:
      - mathematics.md
      - engine.md
      - architecture.md
      - jax-traps.md
      - contributing.md
