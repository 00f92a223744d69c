# Save as .github/workflows/maps.yml in a dataset's repository, and fill in OWNER, TAG and IMAGE.
name: maps
on: [push, workflow_dispatch]
jobs:
  maps:
    uses: OWNER/bids-jtvmpm/.github/workflows/process-dataset.yml@TAG
    with:
      image: IMAGE
      options: --fail-on-qc
