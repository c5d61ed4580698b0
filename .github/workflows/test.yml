# Checked with actionlint; untested on GitHub.
name: test
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true
jobs:
  test:
    runs-on: ubuntu-latest
    # Debian has every server that the tests need in apt. Ubuntu's Chromium is a snap.
    container:
      image: python:3.11-bookworm
      options: --init
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: scripts/test --junitxml=build/pytest.xml
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: results
          path: build/pytest.xml
