# Publishing needs the repository variables REGISTRY and IMAGE_NAME. It logs in with the
# secrets REGISTRY_USER and REGISTRY_TOKEN, or else with the workflow's own token.
name: image
on:
  push:
    branches: [main]
    tags: ["v*"]
  pull_request:
permissions:
  contents: read
  packages: write
jobs:
  image:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v6
      - name: Build
        run: >-
          docker build --tag bids-jtvmpm --build-arg "VERSION=$GITHUB_REF_NAME"
          --build-arg "REVISION=$GITHUB_SHA"
          --build-arg "SOURCE=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" .
      - name: Run the demo as any uid, read-only and offline
        env:
          RUN_AS: "12345:12345"
        run: |
          mkdir -m 777 demo
          docker compose run --rm demo
          docker compose run --rm group --fail-on-qc
          test -s demo/derivatives/sub-01/anat/sub-01_PDmap.nii.gz
      - name: Publish
        if: github.ref_type == 'tag'
        env:
          REGISTRY: ${{ vars.REGISTRY }}
          IMAGE_NAME: ${{ vars.IMAGE_NAME }}
          REGISTRY_USER: ${{ secrets.REGISTRY_USER || github.actor }}
          REGISTRY_TOKEN: ${{ secrets.REGISTRY_TOKEN || github.token }}
        run: |
          target="${REGISTRY:?Set the variable REGISTRY}/${IMAGE_NAME:?Set the variable IMAGE_NAME}"
          docker login --username "$REGISTRY_USER" --password-stdin "$REGISTRY" <<< "$REGISTRY_TOKEN"
          for tag in "${GITHUB_REF_NAME#v}" latest; do
            docker tag bids-jtvmpm "$target:$tag"
            docker push "$target:$tag"
          done
