# `docker compose up` starts a learning swarm. See docs/deployment.md for the variables.
#
# All gossip passes through the fault proxy. So each container has only a few neighbours, and the
# host's neighbour table, which would overflow at about 32 that all talk, lasts for hundreds.

x-settings: &settings
  # Listed for every service, so that a change of data restarts them all.
  GOSSIP_DATA: ${GOSSIP_DATA:-}
  GOSSIP_PREPARE: ${GOSSIP_PREPARE:-}
  GOSSIP_PLUGIN_ON_HOST: ${GOSSIP_PLUGIN:-}
  GOSSIP_PERIOD: ${GOSSIP_PERIOD:-0.5}
  GOSSIP_KEY_FILE: /swarm/swarm.key
  GOSSIP_TOKEN_FILE: /swarm/http.token
  GOSSIP_HTTP: 0.0.0.0:7471
  GOSSIP_JOIN: seed:7470
  GOSSIP_VIA: proxy:7472

x-container: &container
  image: ${GOSSIP_IMAGE:-gossip-learning:local}
  pull_policy: never
  init: true
  # All stop at once and share the host's cores, so the default of 10 s can kill the last ones.
  stop_grace_period: 1m
  environment: *settings
  volumes: ["swarm:/swarm"]
  read_only: true
  tmpfs: ["/tmp"]
  cap_drop: ["ALL"]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: { max-size: 5m }
  depends_on:
    setup: { condition: service_completed_successfully }

services:
  setup:
    image: ${GOSSIP_IMAGE:-gossip-learning:local}
    # Or Compose v2 would ask a registry for an image of this name before it builds one.
    pull_policy: never
    build:
      context: .
      dockerfile: deploy/Dockerfile
      target: testbed
      args:
        BASE_IMAGE: ${GOSSIP_BASE_IMAGE:-python:3.12-slim}
        PIP_OPTIONS: ${GOSSIP_PIP_OPTIONS:-}
        PACKAGES: ${GOSSIP_PACKAGES:-}
    command: ["python3", "/opt/deploy/roles.py", "setup"]
    init: true
    network_mode: none
    environment: *settings
    healthcheck: { disable: true }
    volumes:
      - swarm:/swarm
      - { type: bind, source: "${GOSSIP_DATA:-/dev/null}", target: /input/data, read_only: true }
      - { type: bind, source: "${GOSSIP_PLUGIN:-/dev/null}", target: /input/plugin, read_only: true }

  seed:
    <<: *container
    command: ["python3", "/opt/deploy/roles.py", "peer"]
    environment:
      <<: *settings
      GOSSIP_SLOT: "0"
      GOSSIP_PUBLIC_PREDICT: "true"
      GOSSIP_PUBLIC_TO: ${GOSSIP_PUBLIC_TO:-} # roles.py adds this machine; all others need the token
    ports: ["127.0.0.1:${GOSSIP_PREDICT_PORT:-7471}:7471"]

  peer:
    <<: *container
    command: ["python3", "/opt/deploy/roles.py", "peer"]
    deploy: { replicas: 16 }

  crowd:
    <<: *container
    command: ["python3", "/opt/deploy/roles.py", "crowd"]
    healthcheck: { disable: true }

  proxy:
    <<: *container
    command:
      - python3
      - /opt/deploy/roles.py
      - proxy
      - --listen=0.0.0.0:7472
      - --control=0.0.0.0:7473
      - --period=${GOSSIP_PERIOD:-0.5}
      - --drop=${GOSSIP_DROP:-0}
      - --delay=${GOSSIP_DELAY:-0:0}
      - --duplicate=${GOSSIP_DUPLICATE:-0}
      - --corrupt=${GOSSIP_CORRUPT:-0}
    environment:
      <<: *settings
      GOSSIP_HTTP: 0.0.0.0:7473 # for the health check

  dashboard:
    <<: *container
    command:
      - python3
      - /opt/deploy/roles.py
      - watch
      - --dns=seed
      - --dns=peer
      - --test=/swarm/current/prepared/test.jsonl
      - --interval=2
      - --proxy=http://proxy:7473
      - --dashboard=0.0.0.0:7480
      - --open-dashboard
    environment:
      <<: *settings
      GOSSIP_HTTP: 0.0.0.0:7480 # for the health check
      GOSSIP_PUBLIC_TO: ${GOSSIP_PUBLIC_TO:-} # as for the seed
      GOSSIP_DASHBOARD_URL: http://127.0.0.1:${GOSSIP_DASHBOARD_PORT:-7480}
    ports: ["127.0.0.1:${GOSSIP_DASHBOARD_PORT:-7480}:7480"]

volumes:
  swarm:
