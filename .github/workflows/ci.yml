name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 25
    strategy:
      fail-fast: false
      matrix:
        job: [oldest, newest, release, floors, browser]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.13
      - run: bash .ci/run ${{ matrix.job }}

  # .ci/run needs GNU tools, so these systems run the suite and the demo directly.
  other-systems:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 40
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, windows-latest]
    steps:
      # Git for Windows would rewrite the line ends of the stored samples.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.13"
      - run: python -m pip install -e ".[test]"
      - run: mscapps demo --out "${{ runner.temp }}/demo"
      - run: python -m pytest
        env:
          # The tests read their own files as UTF-8. The demo above runs with the system's code page.
          PYTHONUTF8: "1"
