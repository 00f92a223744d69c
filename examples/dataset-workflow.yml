# Save as .github/workflows/maps.yml in a dataset's repository, and fill in OWNER, TAG and IMAGE.
name: maps
on: [push, workflow_dispatch]
permissions:
  contents: read
  packages: read
jobs:
  maps:
    uses: OWNER/bids-jtvmpm/.github/workflows/process-dataset.yml@TAG
    with:
      image: IMAGE
      options: --fail-on-qc
    # For a private image only:
    # secrets:
    #   registry-user: ${{ secrets.REGISTRY_USER }}
    #   registry-token: ${{ secrets.REGISTRY_TOKEN }}
