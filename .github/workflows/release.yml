# Builds and tries the binary and the wheel on each system, and the image. A tag `v…` also publishes them.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {runner: ubuntu-24.04, target: x86_64-unknown-linux-gnu}
          - {runner: ubuntu-24.04-arm, target: aarch64-unknown-linux-gnu}
          - {runner: macos-15, target: aarch64-apple-darwin}
          - {runner: macos-15-intel, target: x86_64-apple-darwin}
          - {runner: windows-2025, target: x86_64-pc-windows-msvc}
    runs-on: ${{ matrix.runner }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: PyO3/maturin-action@v1
        with:
          working-directory: python
          target: ${{ matrix.target }}
          rust-toolchain: ${{ env.RUSTUP_TOOLCHAIN }}
          manylinux: "2_28"
          args: --profile dist --out wheels
      - name: Try the wheel and its binary
        run: |
          pip install python/wheels/*.whl
          isodose demo --coarse
          isodose demo --coarse --write phantom
          python -c "import isodose, json; assert isodose.solve_files('phantom', json.load(open('phantom/model.json'))).outcome == 'feasible'"
          isodose key create first --data-dir data
          isodose backup --data-dir data copy
      - name: Pack the same binary on its own
        env:
          NAME: isodose-${{ matrix.target }}
        run: |
          python -m zipfile -e python/wheels/*.whl unpacked
          mkdir dist "$NAME"
          install unpacked/*.data/scripts/isodose* "$NAME"
          cp -R LICENSE README.md matlab "$NAME"
          tar -czf "dist/$NAME.tar.gz" "$NAME"
          cp python/wheels/*.whl dist
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist

  image:
    strategy:
      matrix:
        include:
          - {runner: ubuntu-24.04, architecture: amd64}
          - {runner: ubuntu-24.04-arm, architecture: arm64}
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f docker/Dockerfile -t isodose .
      - run: docker run --rm --read-only --tmpfs /tmp isodose demo --coarse
      - run: mkdir dist && docker save isodose | gzip > "dist/isodose-image-${{ matrix.architecture }}.tar.gz"
      - uses: actions/upload-artifact@v4
        with:
          name: image-${{ matrix.architecture }}
          path: dist

  publish:
    if: github.ref_type == 'tag'
    needs: [build, image]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - run: cd dist && sha256sum -- * > ../SHA256SUMS
      - run: gh release create "$GITHUB_REF_NAME" dist/* SHA256SUMS --repo "$GITHUB_REPOSITORY" --generate-notes
        env:
          GH_TOKEN: ${{ github.token }}
