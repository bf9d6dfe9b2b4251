repos:
  - repo: local
    hooks:
      - id: lint
        name: make lint
        entry: make lint
        language: system
        files: \.(py|ipynb|toml|md)$
        pass_filenames: false
      - id: docs
        name: make docs
        entry: make docs
        language: system
        files: ^(docs/|examples/|dnsgp/|mkdocs\.yml)
        pass_filenames: false
