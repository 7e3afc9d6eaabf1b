# `./run docs` builds the manual into site/. It loads nothing from the internet, and needs no server.
site_name: fasthaz
site_description: Excess hazard models and net survival at the scale of a national cancer registry

# tools/manual.py makes index.md from the README, and adds the API pages to the reference.
nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
      - paper.md
  - How-to:
      - Get the data in:
          - files.md
          - data.md
          - life-tables.md
          - registry-formats.md
          - imputation.md
      - Estimate without a model:
          - estimators.md
          - tables.md
      - Fit a model:
          - choosing.md
          - models.md
          - smooth.md
          - piecewise.md
          - cure.md
          - clusters.md
          - causes.md
          - selection.md
          - several-fits.md
      - Use a model:
          - checking.md
          - measures.md
          - contrasts.md
          - explained-variation.md
          - plots.md
          - report.md
          - saving.md
          - simulation.md
      - Work with other tools:
          - from-r-and-stata.md
          - reticulate.md
          - dask.md
  - Reference:
      - reference.md
      - cli.md
      - formulas.md
      - combinations.md
      - limits.md
  - Methods:
      - methods.md
      - validation.md
      - benchmarks.md
      - architecture.md

# The build is strict, so each of these warnings stops it.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight

extra:
  generator: false
  polyfills:
    - assets/iframe-worker.js

extra_css:
  - assets/manual.css

hooks:
  - tools/manual.py

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Headings get the same anchors as on GitHub, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      separator: '[\s\-.,()=]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              ignore_init_summary: true
              warn_missing_types: false
              warn_unknown_params: false  # `**options` may describe several. tests/test_docstrings.py checks the rest.
            extensions:
              - tools/runtime_docstrings.py
            inherited_members: true
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
