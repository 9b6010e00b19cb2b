# This has not been run on GitHub. It calls the targets that .ci/run calls.
name: CI
on: [push, pull_request]

jobs:
  linux:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: echo "$CONDA/bin" >> "$GITHUB_PATH"
      - run: .ci/run
        env: { PYTHON: "${{ env.pythonLocation }}/bin/python" }

  # The solvers come from Debian and conda-forge for Linux, so the other systems run what needs none.
  others:
    strategy:
      fail-fast: false
      matrix: { os: [macos-latest, windows-latest] }
    runs-on: ${{ matrix.os }}
    defaults: { run: { shell: bash } }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - if: runner.os == 'Windows'
        run: choco install make
      - run: make PYTHON=python run docs
      - run: python -m pip install build uv pytest hypothesis -e . && python .ci/check_install.py
      - run: python -m pytest ${{ runner.os == 'Windows' && 'tests/windows' || 'tests/core' }}
