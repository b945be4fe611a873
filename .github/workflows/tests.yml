name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { cxx: g++, command: make lint docs test }
          - { cxx: clang++, command: make test }
          - { cxx: g++, command: make build && scripts/test_releases oldest }
          - { cxx: g++, command: make build && scripts/test_releases newest }
    env:
      CXX: ${{ matrix.cxx }}
      ISAMPLE_WERROR: "1"
      PIP_EXTRA_INDEX_URL: https://download.pytorch.org/whl/cpu
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: ${{ matrix.command }}
