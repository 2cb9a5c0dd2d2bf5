# `pre-commit install` runs these before each commit. The version of ruff is that of noxfile.py.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        types: [python]
        additional_dependencies: ["ruff~=0.17.8"]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        types_or: [python, markdown]
        additional_dependencies: ["ruff~=0.17.8"]
