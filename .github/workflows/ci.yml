name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    # Ubuntu's chromium is a snap, which Debian's container avoids.
    runs-on: ubuntu-latest
    container: python:3.11-bookworm
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      # The tests on real data read a folder beside the checkout. It is not here, and with CI=true
      # they would fail instead of skipping.
      - run: CI=false .ci/run

  manual:
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo apt-get update -qq && sudo apt-get install -y -qq plink2
      - run: scripts/docs
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: site
