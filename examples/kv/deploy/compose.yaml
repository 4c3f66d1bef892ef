# Three nodes on one machine. In this folder:
#
#   openssl rand -hex 32 >token
#   docker compose up --detach --build
#   docker compose run --rm init      # once ever
#   docker compose exec kv1 raft-kv put greeting hello
#
# The containers run as user 10001, who must be able to read the token.
name: raft-kv

x-settings: &settings
  RAFT_KV_LISTEN: 0.0.0.0:7001
  RAFT_KV_DATA_DIR: /var/lib/raft-kv
  RAFT_KV_JOIN: &nodes kv1:7001,kv2:7001,kv3:7001
  RAFT_KV_CLUSTER: *nodes
  RAFTCTL_CLUSTER: *nodes
  RAFT_KV_TOKEN_FILE: /run/secrets/token
  RAFTCTL_TOKEN_FILE: /run/secrets/token

x-node: &node
  image: raft-kv:0.1.0
  environment: *settings
  secrets: [token]
  restart: unless-stopped
  stop_grace_period: 30s
  mem_limit: 1g
  healthcheck:
    test: [CMD, raftctl, health, "--cluster=localhost:7001"]
    interval: 5s

services:
  kv1:
    <<: *node
    build:
      context: ../../..
      dockerfile: examples/kv/deploy/Dockerfile
    command: [raft-kv, serve, --id=1, "--advertise=kv1:7001"]
    volumes: ["kv1:/var/lib/raft-kv"]
    ports: ["127.0.0.1:7001:7001"]
  kv2:
    <<: *node
    pull_policy: never
    command: [raft-kv, serve, --id=2, "--advertise=kv2:7001"]
    volumes: ["kv2:/var/lib/raft-kv"]
    ports: ["127.0.0.1:7002:7001"]
  kv3:
    <<: *node
    pull_policy: never
    command: [raft-kv, serve, --id=3, "--advertise=kv3:7001"]
    volumes: ["kv3:/var/lib/raft-kv"]
    ports: ["127.0.0.1:7003:7001"]
  # The profile keeps it out of `up`, so that lost volumes never become an empty cluster unnoticed.
  init:
    image: raft-kv:0.1.0
    pull_policy: never
    profiles: [init]
    environment: *settings
    secrets: [token]
    command: [raftctl, init]

volumes:
  kv1:
  kv2:
  kv3:

secrets:
  token:
    file: ./token
