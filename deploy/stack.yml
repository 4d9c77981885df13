# A Docker Swarm stack. See docs/deployment.md for the two secrets that it needs.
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
      # More than this would overflow a stock neighbour table, silently. Swarm says so instead.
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

volumes:
  state:
    name: "{{.Service.Name}}-{{.Task.Slot}}"

secrets:
  key: { external: true, name: "${GOSSIP_KEY_SECRET:-gossip-key}" }
  token: { external: true, name: "${GOSSIP_TOKEN_SECRET:-gossip-token}" }
