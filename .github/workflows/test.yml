name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    container: ghcr.io/fenics/dolfinx/dolfinx:v0.11.0
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - run: .ci/run
