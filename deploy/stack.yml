# A Docker Swarm stack. See docs/deployment.md for the two secrets that it needs.
#
# Container n holds record n of the image's folder /prepared, and `crowd` hosts the other records.
# For your own data, make such a folder with `gossip-testbed prepare`, and build an image from:
#
#     FROM gossip-learning:local
#     USER root
#     RUN rm -r /prepared
#     COPY your-folder /prepared
#     USER 10001
#
# State is in a volume on each node. When a node is drained, its peers start again elsewhere and
# learn the model from the rest. Records that were taught over HTTP stay in the old volumes.
version: "3.8"

x-settings: &settings
  GOSSIP_PREPARED: /prepared
  GOSSIP_PERIOD: ${GOSSIP_PERIOD:-1}
  GOSSIP_KEY_FILE: /run/secrets/key
  GOSSIP_TOKEN_FILE: /run/secrets/token
  GOSSIP_HTTP: 0.0.0.0:7471
  GOSSIP_JOIN: tasks.peer:7470

x-container: &container
  image: ${GOSSIP_IMAGE:-gossip-learning:local}
  networks: [gossip]
  secrets:
    - { source: key, uid: "10001", mode: 0400 }
    - { source: token, uid: "10001", mode: 0400 }

services:
  peer:
    <<: *container
    command: ["python3", "/opt/deploy/roles.py", "peer"]
    environment:
      <<: *settings
      GOSSIP_SLOT: "{{.Task.Slot}}"
    volumes: ["state:/state"]
    deploy:
      replicas: ${GOSSIP_REPLICAS:-16}
      # Peers address each other directly; a virtual address would hide who sent what.
      endpoint_mode: dnsrr
      # About 32 would overflow a stock neighbour table, silently, so raise that limit first.
      # Containers that find no room stay `New` in `docker stack ps`.
      placement: { max_replicas_per_node: "${GOSSIP_PEERS_PER_NODE:-24}" }

  crowd:
    <<: *container
    command: ["python3", "/opt/deploy/roles.py", "crowd"]
    environment:
      <<: *settings
      GOSSIP_REPLICAS: ${GOSSIP_REPLICAS:-16}
    healthcheck: { disable: true }
    deploy: { endpoint_mode: dnsrr }

  dashboard:
    <<: *container
    command:
      - gossip-testbed
      - watch
      - --dns=tasks.peer
      - --test=/prepared/test.jsonl
      - --interval=2
      - --dashboard=0.0.0.0:7480
    environment:
      <<: *settings
      GOSSIP_HTTP: 0.0.0.0:7480 # for the health check
      GOSSIP_DASHBOARD_URL: "http://{{.Node.Hostname}}:${GOSSIP_DASHBOARD_PORT:-7480}"
    # Swarm cannot publish on loopback alone, so here the dashboard asks for the token.
    ports:
      - { target: 7480, published: "${GOSSIP_DASHBOARD_PORT:-7480}", mode: host }
    deploy:
      endpoint_mode: dnsrr
      placement: { constraints: ["node.role == manager"] }

networks:
  gossip:
    driver: overlay
    # It has 253 addresses, for containers and nodes. For more than 240 peers, add a larger range:
    # ipam: { config: [{ subnet: 10.20.0.0/22 }] }

volumes:
  state:
    name: "{{.Service.Name}}-{{.Task.Slot}}"

secrets:
  key: { external: true, name: "${GOSSIP_KEY_SECRET:-gossip-key}" }
  token: { external: true, name: "${GOSSIP_TOKEN_SECRET:-gossip-token}" }
