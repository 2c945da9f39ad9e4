# This workflow has not been run. Tests that need the real data or JOSM are skipped here; .ci/run runs them all.
name: CI
on: [push, pull_request]
permissions: {contents: read}

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults: {run: {shell: bash}}
    env:
      BIN: ${{ matrix.os == 'windows-latest' && '.venv/Scripts' || '.venv/bin' }}
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0}  # the release tests run the releases' own code
      - uses: actions/setup-python@v5
        with: {python-version: "${{ matrix.python }}"}
      - run: python infra/install.py --dev
      - run: $BIN/roadcore demo
      - run: make lint lint-js
        if: runner.os == 'Linux'
      # With CI set, a test fails where it would otherwise be skipped for want of data.
      - run: env -u CI $BIN/pytest --numprocesses auto

  deployment:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - run: make rehearsal packaging
      - run: docker compose -f infra/compose.yaml build
        env: {ROADCORE_DATA: ., POSTGRES_PASSWORD: unused, ROADCORE_TOKEN: unused}
