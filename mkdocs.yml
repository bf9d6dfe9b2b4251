site_name: dnsgp
site_description: Gaussian process regression with non-stationary kernels, on a laptop or a Dask cluster
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [wide.css]

nav:
  - Home: index.md
  - Learn:
      - tutorial.md
      - gallery.md
      - recipes.md
      - Coming from other tools: coming-from.md
  - Guides:
      - choosing-a-model.md
      - xarray.md
      - command-line.md
      - clusters.md
      - deployment.md
      - troubleshooting.md
  - Reference:
      - reference.md
      - accuracy.md
      - benchmarks.md
      - method.md
      - glossary.md
      - formats.md
      - contributing.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false  # The accessors document what they take as **options.
            docstring_section_style: list
            filters: ["!^_", "!^warn$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
