# Publishes the image, the chart and the programs for a tag such as v0.1.0. Run `make test` before tagging.
name: Release

on:
  push:
    tags: ["v[0-9]*"]

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  names:
    runs-on: ubuntu-24.04
    outputs:
      version: ${{ steps.names.outputs.version }}
      image: ${{ steps.names.outputs.image }}
      charts: ${{ steps.names.outputs.charts }}
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - name: Check that the tag, the crates, the chart and the fixtures agree
        id: names
        run: |
          version=${GITHUB_REF_NAME#v}
          refuse() { echo "::error::$1"; exit 1; }
          grep -qxF "version = \"$version\"" Cargo.toml || refuse "Cargo.toml does not have version $version"
          for field in version appVersion; do
            grep -qxF "$field: $version" charts/pcache-operator/Chart.yaml || refuse "the chart's $field is not $version"
          done
          test -f "fixtures/$version/resources.json" || refuse "fixtures/$version is incomplete: see docs/development.md"
          owner=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}
          printf '%s\n' "version=$version" "image=$owner/pcache" "charts=oci://$owner/charts" >>"$GITHUB_OUTPUT"

  build:
    needs: names
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    permissions:
      contents: read
      packages: write
    env:
      VERSION: ${{ needs.names.outputs.version }}
      IMAGE: ${{ needs.names.outputs.image }}:${{ needs.names.outputs.version }}-${{ matrix.arch }}
      BUNDLE: pcache-${{ needs.names.outputs.version }}-linux-${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - name: Build the image
        run: docker build --tag "$IMAGE" --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
      # No test runs on arm64, so this is all that shows that its programs work and read the files of amd64.
      - name: Start it, back it up, restore the backup, and read the fixtures
        run: |
          docker run --detach --name server --volume "$PWD/fixtures/$VERSION:/fixtures:ro" "$IMAGE" --appendonly yes
          trap 'docker logs server' EXIT
          timeout 60 sh -c 'until docker exec server pcache ping; do sleep 1; done'
          docker exec server pcache backup --to /data/backups
          docker exec server pcache restore --from /data/backups --latest --dir /data/restored
          docker exec server pcache check-rdb /fixtures/data/dump.rdb
          docker exec server pcache check-aof /fixtures/data/appendonlydir
          docker exec server pcache-operator --help
      - name: Take the programs from it
        run: |
          docker cp server:/usr/local/bin "$BUNDLE"
          docker cp server:/usr/share/doc/pcache/. "$BUNDLE"
          tar -czf "$BUNDLE.tar.gz" "$BUNDLE"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ env.BUNDLE }}
          path: ${{ env.BUNDLE }}.tar.gz
          if-no-files-found: error
      - name: Push the image
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker push "$IMAGE"

  publish:
    needs: [names, build]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      VERSION: ${{ needs.names.outputs.version }}
      IMAGE: ${{ needs.names.outputs.image }}
      CHARTS: ${{ needs.names.outputs.charts }}
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - uses: actions/download-artifact@v4
        with: {pattern: "pcache-*", path: dist, merge-multiple: true}
      - name: Package the chart, with the image as its default
        run: |
          sed -i "s|^  repository: \"\"$|  repository: $IMAGE|" charts/pcache-operator/values.yaml
          helm package charts/pcache-operator --destination dist
          helm template "dist/pcache-operator-$VERSION.tgz" --kube-version 1.33.0 | grep -F "$IMAGE:$VERSION"
      - name: Push one image for both architectures, and the chart
        run: |
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          docker buildx imagetools create --tag "$IMAGE:$VERSION" "$IMAGE:$VERSION"-{amd64,arm64}
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm push "dist/pcache-operator-$VERSION.tgz" "$CHARTS"
      - name: Create the release
        run: |
          (cd dist && sha256sum -- *.tar.gz *.tgz >SHA256SUMS)
          if [[ $VERSION == *-* ]]; then prerelease=true; else prerelease=false; fi
          gh release create "$GITHUB_REF_NAME" dist/* --verify-tag --generate-notes --prerelease="$prerelease"
