name: Release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
jobs:
  test:
    uses: ./.github/workflows/ci.yaml
  publish:
    needs: test
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      # The repository variable REGISTRY names the registry's host.
      REGISTRY: ${{ vars.REGISTRY }}
      REGISTRY_USER: ${{ vars.REGISTRY_USER || github.actor }}
    steps:
      - uses: actions/checkout@v5
      - name: Name what is published
        run: |
          : "${REGISTRY:?Set the repository variable REGISTRY}"
          {
            echo "VERSION=${GITHUB_REF_NAME#v}"
            echo "OWNER=$REGISTRY/${GITHUB_REPOSITORY_OWNER,,}"
          } >>"$GITHUB_ENV"
      - uses: azure/setup-helm@v4
      - name: Package the chart and the manifests
        run: hack/package.sh "$VERSION" "$OWNER/saml-operator" dist
      - uses: docker/setup-qemu-action@v3
      - uses: docker/setup-buildx-action@v3
      - name: Log in
        env:
          PASSWORD: ${{ secrets.REGISTRY_PASSWORD || github.token }}
        run: |
          docker login "$REGISTRY" --username "$REGISTRY_USER" --password-stdin <<<"$PASSWORD"
          helm registry login "$REGISTRY" --username "$REGISTRY_USER" --password-stdin <<<"$PASSWORD"
      - name: Publish the image
        run: docker buildx build --platform linux/amd64,linux/arm64 --tag "$OWNER/saml-operator:$VERSION" --push .
      - name: Publish the chart
        run: helm push "dist/saml-operator-$VERSION.tgz" "oci://$OWNER/charts"
      - name: Publish the manifests
        env:
          GH_TOKEN: ${{ github.token }}
        run: gh release create "$GITHUB_REF_NAME" dist/setup.yaml dist/install.yaml --verify-tag --generate-notes
