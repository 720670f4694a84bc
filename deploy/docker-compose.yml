# Written by `dmuss compose`. Change the topology file and run that again, rather than edit this.
# It expects the image of deploy/Dockerfile, and the identity folders in ./cluster.
version: "3.9"

x-confined: &confined
  image: "${DMUSS_IMAGE:-dmuss}"
  # The owner of ./cluster, which no one else can read.
  user: "${DMUSS_USER:-65532:65532}"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A name that is not on the container's own networks is asked of nobody.
  dns: [127.0.0.1]
  dns_search: ["."]
  environment:
    DMUSS_IDENTITY: /identity
    DMUSS_LOG_FORMAT: "${DMUSS_LOG_FORMAT:-text}"

x-daemon: &daemon
  <<: *confined
  restart: unless-stopped
  healthcheck:
    test: [CMD, /dmuss, health, /identity]
    interval: 10s
    timeout: 8s
    start_period: 30s

# A user is healthy while it can read its index. The prefix keeps names out of Docker's health log.
x-user: &user
  <<: *confined
  restart: unless-stopped
  command: [idle]
  healthcheck:
    test: [CMD, /dmuss, ls, .health-check]
    interval: 10s
    timeout: 30s
    start_period: 30s

# A user's sidecar. An application joins it with `network_mode: service:agent-NAME`, and finds the
# token in the volume `user-NAME`.
x-agent: &agent
  <<: *confined
  restart: unless-stopped
  command: [agent, --listen, "127.0.0.1:8200", --token-file, /files/.token]
  healthcheck:
    test: [CMD, /dmuss, health, /identity, --listen, "127.0.0.1:8200"]
    interval: 10s
    timeout: 30s
    start_period: 30s

# Started by `docker-compose run` alone.
x-tool: &tool
  <<: *confined
  profiles: [tools]
  # What it is given and prints is secret.
  logging: {driver: none}

# No way out, and no address for the host.
x-network: &network
  internal: true
  driver_opts:
    com.docker.network.bridge.inhibit_ipv4: "true"

services:
  master:
    <<: *daemon
    command: [master, /identity]
    volumes: ["./cluster/master:/identity:rw", "master:/identity/data"]
    networks: [admin, shares]

  node-n1:
    <<: *daemon
    command: [node, /identity]
    volumes: ["./cluster/nodes/n1:/identity:ro", "node-n1:/identity/data"]
    networks: [shares, user-alice, user-bob, user-carol]

  node-n2:
    <<: *daemon
    command: [node, /identity]
    volumes: ["./cluster/nodes/n2:/identity:ro", "node-n2:/identity/data"]
    networks: [shares, user-carol, user-dave]

  node-n3:
    <<: *daemon
    command: [node, /identity]
    volumes: ["./cluster/nodes/n3:/identity:ro", "node-n3:/identity/data"]
    networks: [shares, user-bob, user-carol]

  node-n4:
    <<: *daemon
    command: [node, /identity]
    volumes: ["./cluster/nodes/n4:/identity:ro", "node-n4:/identity/data"]
    networks: [shares, user-bob, user-dave]

  node-n5:
    <<: *daemon
    command: [node, /identity]
    volumes: ["./cluster/nodes/n5:/identity:ro", "node-n5:/identity/data"]
    networks: [shares, user-dave]

  node-n6:
    <<: *daemon
    command: [node, /identity]
    volumes: ["./cluster/nodes/n6:/identity:ro", "node-n6:/identity/data"]
    networks: [shares, user-alice, user-dave]

  node-n7:
    <<: *daemon
    command: [node, /identity]
    volumes: ["./cluster/nodes/n7:/identity:ro", "node-n7:/identity/data"]
    networks: [shares, user-alice, user-bob, user-dave]

  node-n8:
    <<: *daemon
    command: [node, /identity]
    volumes: ["./cluster/nodes/n8:/identity:ro", "node-n8:/identity/data"]
    networks: [shares, user-alice, user-carol]

  user-alice:
    <<: *user
    volumes: ["./cluster/users/alice:/identity", "user-alice:/files"]
    networks: [user-alice]

  agent-alice:
    <<: *agent
    volumes: ["./cluster/users/alice:/identity", "user-alice:/files"]
    networks: [user-alice]

  user-bob:
    <<: *user
    volumes: ["./cluster/users/bob:/identity", "user-bob:/files"]
    networks: [user-bob]

  agent-bob:
    <<: *agent
    volumes: ["./cluster/users/bob:/identity", "user-bob:/files"]
    networks: [user-bob]

  user-carol:
    <<: *user
    volumes: ["./cluster/users/carol:/identity", "user-carol:/files"]
    networks: [user-carol]

  agent-carol:
    <<: *agent
    volumes: ["./cluster/users/carol:/identity", "user-carol:/files"]
    networks: [user-carol]

  user-dave:
    <<: *user
    volumes: ["./cluster/users/dave:/identity", "user-dave:/files"]
    networks: [user-dave]

  agent-dave:
    <<: *agent
    volumes: ["./cluster/users/dave:/identity", "user-dave:/files"]
    networks: [user-dave]

  admin:
    <<: *tool
    volumes: ["./cluster/admin:/identity:ro"]
    networks: [admin]

networks:
  admin: *network
  shares: *network
  user-alice: *network
  user-bob: *network
  user-carol: *network
  user-dave: *network

volumes:
  master: {}
  node-n1: {}
  node-n2: {}
  node-n3: {}
  node-n4: {}
  node-n5: {}
  node-n6: {}
  node-n7: {}
  node-n8: {}
  user-alice: {}
  user-bob: {}
  user-carol: {}
  user-dave: {}
