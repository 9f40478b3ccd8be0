# Written by `subpert compose`. Start it with `docker compose up`.
#
#   setup    clears the last run away and puts each peer's data into that peer's volume
#   peer-N   makes its own key, publishes its card, and talks straight to its neighbours
#   tap      records a link as an eavesdropper would, and has no key
#   report   prints the result and the audit, and exits with the job's status
#
# Set SUBPERT_BASE to build on another base image.

x-confined: &confined
  image: "${SUBPERT_IMAGE:-subpert-cluster:0.1.0}"
  pull_policy: never
  entrypoint: [python, -m, deploy.cluster.inside]
  dns: [127.0.0.1]
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
x-after-setup: &after-setup
  setup: {condition: service_completed_successfully}
services:
  setup:
    <<: *confined
    build:
      context: .
      dockerfile: deploy/Dockerfile
      args:
        BASE: "${SUBPERT_BASE:-python:3.11-slim}"
    pull_policy: build
    command: [setup]
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    network_mode: none
    volumes:
    - "board:/board"
    - "peer-1:/sites/peer-1"
    - "peer-2:/sites/peer-2"
    - "peer-3:/sites/peer-3"
    - "peer-4:/sites/peer-4"
    - "peer-5:/sites/peer-5"
    - "peer-6:/sites/peer-6"
    - "peer-7:/sites/peer-7"
    - "peer-8:/sites/peer-8"
    environment:
      SUBPERT_PLAN: |
        format: subpert-cluster
        version: 1
        job_options: {task: average}
        names: [peer-1, peer-2, peer-3, peer-4, peer-5, peer-6, peer-7, peer-8]
        links: [0-1, 0-2, 0-3, 0-4, 0-5, 0-6, 0-7, 1-3, 1-4, 1-6, 1-7, 2-4, 2-5, 2-7, 3-4,
          3-5, 3-6, 3-7, 4-5, 4-6, 4-7, 5-6, 5-7, 6-7]
        tapped: [0-1]
        readings: null
        seed: 1
        timeout: 120.0
  peer-1:
    <<: *confined
    command: [peer-1]
    user: "10001:10000"
    volumes: ["board:/board", "peer-1:/sites/peer-1:ro"]
    depends_on: *after-setup
  peer-2:
    <<: *confined
    command: [peer-2]
    user: "10002:10000"
    volumes: ["board:/board", "peer-2:/sites/peer-2:ro"]
    depends_on: *after-setup
  peer-3:
    <<: *confined
    command: [peer-3]
    user: "10003:10000"
    volumes: ["board:/board", "peer-3:/sites/peer-3:ro"]
    depends_on: *after-setup
  peer-4:
    <<: *confined
    command: [peer-4]
    user: "10004:10000"
    volumes: ["board:/board", "peer-4:/sites/peer-4:ro"]
    depends_on: *after-setup
  peer-5:
    <<: *confined
    command: [peer-5]
    user: "10005:10000"
    volumes: ["board:/board", "peer-5:/sites/peer-5:ro"]
    depends_on: *after-setup
  peer-6:
    <<: *confined
    command: [peer-6]
    user: "10006:10000"
    volumes: ["board:/board", "peer-6:/sites/peer-6:ro"]
    depends_on: *after-setup
  peer-7:
    <<: *confined
    command: [peer-7]
    user: "10007:10000"
    volumes: ["board:/board", "peer-7:/sites/peer-7:ro"]
    depends_on: *after-setup
  peer-8:
    <<: *confined
    command: [peer-8]
    user: "10008:10000"
    volumes: ["board:/board", "peer-8:/sites/peer-8:ro"]
    depends_on: *after-setup
  tap:
    <<: *confined
    command: [tap]
    user: "9999:9999"
    volumes: ["board:/board"]
    depends_on: *after-setup
  report:
    <<: *confined
    command: [report]
    user: "10000:10000"
    volumes: ["board:/board"]
    depends_on: *after-setup
    network_mode: none
networks:
  default: {internal: true}
volumes:
  board: {}
  peer-1: {}
  peer-2: {}
  peer-3: {}
  peer-4: {}
  peer-5: {}
  peer-6: {}
  peer-7: {}
  peer-8: {}
