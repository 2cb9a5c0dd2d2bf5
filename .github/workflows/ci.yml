name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  nox:
    name: ${{ matrix.session }}
    runs-on: ubuntu-latest
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        session: [lint, types, docs, tests, conformance, cuda13, oldest, newest, package]
    env:
      BML_REQUIRE_CUDA_TOOLS: ${{ matrix.session != 'oldest' && '1' || '' }}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.13
            3.11
      - run: pip install "nox[uv]"
      - run: nox --error-on-missing-interpreters -s ${{ matrix.session }}
