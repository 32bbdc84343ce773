name: CI

on:
  push:
    branches: [main]
  pull_request:
  # A new release of JAX can break a commit that has passed.
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # The check of packaging installs from git, which needs the whole history.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          # The last is the default. It tests the lowest versions, and 3.13 the newest JAX.
          python-version: |
            3.13
            3.11
      - run: bash .ci/run
