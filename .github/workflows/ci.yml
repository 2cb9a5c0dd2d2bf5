name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

jobs:
  nox:
    name: ${{ matrix.session }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest]
        session: [lint, types, docs, build, tests, slow, release, conformance, cuda13, torch, oldest, newest-3.13, newest-3.14, package]
        include:
          # GitHub's macos-latest runs on ARM.
          - { os: macos-latest, session: tests slow conformance }
          - { os: windows-latest, session: tests slow conformance }
    env:
      BML_REQUIRE_CUDA_TOOLS: ${{ matrix.os == 'ubuntu-latest' && matrix.session != 'oldest' && '1' || '' }}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.14
            3.13
            3.11
      - run: pip install "nox[uv]"
      - run: nox --error-on-missing-interpreters -s ${{ matrix.session }}
