# Called from a dataset's repository; see examples/dataset-workflow.yml.
name: process dataset
on:
  workflow_call:
    inputs:
      image:
        description: The bids-jtvmpm image to run
        type: string
        required: true
      bids-dir:
        description: The dataset's folder in the repository
        type: string
        default: .
      options:
        description: Further options, split at white space. The repository is the working folder.
        type: string
        default: ""
    secrets:
      registry-user:
        description: The user name for a private image; by default whoever started the run
        required: false
      registry-token:
        description: The password or token for a private image
        required: false
permissions:
  contents: read
  packages: read # so that the run's own token can pull a private image
env:
  IMAGE: ${{ inputs.image }}
  BIDS_DIR: ${{ inputs.bids-dir }}
  OPTIONS: ${{ inputs.options }}
  # Shell functions for both levels, so that the container is set up in one place.
  DEFINE_RUN: |
    pull_image() {
      [ -n "$REGISTRY_TOKEN" ] || return 0
      # As in Docker, a first part with a dot or a port names the registry; else it is the default.
      local registry=()
      case $IMAGE in
        */*) case ${IMAGE%%/*} in *[.:]* | localhost) registry=("${IMAGE%%/*}") ;; esac ;;
      esac
      docker login --username "$REGISTRY_USER" --password-stdin -- "${registry[@]}" <<< "$REGISTRY_TOKEN"
      local status=0
      docker pull -- "$IMAGE" || status=$?
      docker logout -- "${registry[@]}"
      return "$status"
    }
    run_app() {
      read -r -d '' -a options <<< "$OPTIONS" || true
      mkdir -p "$RUNNER_TEMP/out"
      docker run --rm --user "$(id -u):$(id -g)" --read-only --tmpfs /tmp --network none \
        --volume "$PWD:/repository:ro" --workdir /repository --volume "$RUNNER_TEMP/out:/out" \
        --volume "$GITHUB_STEP_SUMMARY:/summary" --env GITHUB_STEP_SUMMARY=/summary \
        -- "$IMAGE" "./$BIDS_DIR" /out "$@" "${options[@]}"
    }
jobs:
  list:
    runs-on: ubuntu-latest
    outputs:
      shards: ${{ steps.list.outputs.shards }}
    steps:
      - uses: actions/checkout@v6
      - id: list
        name: Make one job per participant, up to the limit of a matrix
        run: |
          count=$(find "./$BIDS_DIR" -mindepth 1 -maxdepth 1 -name 'sub-*' | wc -l)
          count=$((count > 256 ? 256 : count < 1 ? 1 : count))
          shards=$(seq -s, -f "\"%g/$count\"" "$count")
          echo "shards=[$shards]" >> "$GITHUB_OUTPUT"
  participants:
    needs: list
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        shard: ${{ fromJSON(needs.list.outputs.shards) }}
    steps:
      - uses: actions/checkout@v6
        with:
          lfs: true
      - name: Pull a private image
        env:
          REGISTRY_USER: ${{ secrets.registry-user || github.actor }}
          REGISTRY_TOKEN: ${{ secrets.registry-token }}
        run: |
          # shellcheck source=/dev/null
          source <(echo "$DEFINE_RUN")
          pull_image
      - name: Make the maps
        env:
          SHARD: ${{ matrix.shard }}
        run: |
          # shellcheck source=/dev/null
          source <(echo "$DEFINE_RUN")
          run_app participant --shard "$SHARD"
      - uses: actions/upload-artifact@v6
        if: ${{ !cancelled() }}
        with:
          name: shard-${{ strategy.job-index }}
          path: ${{ runner.temp }}/out
          include-hidden-files: true
          retention-days: 1
  group:
    needs: participants
    if: ${{ !cancelled() }}
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v6
      - uses: actions/download-artifact@v7
        with:
          pattern: shard-*
          merge-multiple: true
          path: ${{ runner.temp }}/out
      - name: Pull a private image
        env:
          REGISTRY_USER: ${{ secrets.registry-user || github.actor }}
          REGISTRY_TOKEN: ${{ secrets.registry-token }}
        run: |
          # shellcheck source=/dev/null
          source <(echo "$DEFINE_RUN")
          pull_image
      - name: Compare the participants
        run: |
          # shellcheck source=/dev/null
          source <(echo "$DEFINE_RUN")
          run_app group
      - uses: actions/upload-artifact@v6
        if: ${{ !cancelled() }}
        with:
          name: derivatives
          path: ${{ runner.temp }}/out
          include-hidden-files: true
