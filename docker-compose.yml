# See docs/deployment.md. Create the output folder first, or Docker creates it as root.
x-app: &app
  build: .
  image: ${IMAGE:-bids-jtvmpm}
  user: ${RUN_AS:-1000:1000}
  read_only: true
  network_mode: none
  tmpfs: [/tmp]
  volumes:
    - ${BIDS_DIR:-./demo/raw}:/data:ro
    - ${OUTPUT_DIR:-./demo/derivatives}:/out

services:
  demo:
    <<: *app
    volumes:
      - ./demo:/demo
    entrypoint: [sh, -ec]
    command:
      - |
        test -f /demo/raw/dataset_description.json || bids-jtvmpm-simulate /demo/raw --motion --channels 8 --uneven
        exec bids-jtvmpm /demo/raw /demo/derivatives participant
  participant:
    <<: *app
    entrypoint: [bids-jtvmpm, /data, /out, participant]
    command: []
  group:
    <<: *app
    entrypoint: [bids-jtvmpm, /data, /out, group]
    command: []
