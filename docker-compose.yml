# A test cluster. `docker compose up --build` starts five hosts with different partial replicas;
# `--profile line` adds four more in a line, each of which reaches only its neighbours.
# docs/networks.md has the details. `--profile fleet` adds a source and its mirrors, as in docs/deploying.md.

x-container: &container
  image: potluck:${POTLUCK_BUILD:-from-source}
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-healthcheck: &healthcheck
  interval: 2s
  timeout: 5s
  retries: 3
  start_period: 60s

# Docker drops multicast on internal networks, so the group is the subnet's broadcast address.
x-host: &host
  <<: *container
  command: >-
    run /data --secret-file /secret/cluster --group ${POTLUCK_SUBNET:-10.213.74}.255:7402
    --peer host-1 --peer host-2 --peer host-3 --peer host-4 --peer host-5
  networks: [segment]
  depends_on:
    secret: {condition: service_completed_successfully}
    deal: {condition: service_completed_successfully}
  healthcheck:
    <<: *healthcheck
    test: [CMD, /potluck, status, /data, --check, --peers, "4"]

x-line-host: &line-host
  <<: *container
  profiles: [line]
  depends_on:
    secret: {condition: service_completed_successfully}
    deal-line: {condition: service_completed_successfully}
  healthcheck:
    <<: *healthcheck
    test: [CMD, /potluck, status, /data, --check, --peers, "3"]

# One name stands for all of the fleet's hosts, however many there are.
x-fleet-host: &fleet-host
  <<: *container
  profiles: [fleet]
  networks:
    fleet: {aliases: [fleet]}
  depends_on:
    secret: {condition: service_completed_successfully}
  healthcheck:
    <<: *healthcheck
    test: [CMD, /potluck, status, /data, --check, --peers, "1"]

services:
  # Only this service builds the image, since parallel builds of one tag can collide. All others
  # depend on it, so that the image is there when they are created.
  secret:
    <<: *container
    build:
      context: .
      target: ${POTLUCK_BUILD:-from-source}
    network_mode: none
    command: secret --ensure /secret/cluster
    volumes: ["secret:/secret"]

  deal:
    <<: *container
    network_mode: none
    tmpfs: ["/tmp:mode=1777"]
    depends_on:
      secret: {condition: service_completed_successfully}
    command: deal /replicas --nodes 5 --have 0.8
    volumes:
      - host-1:/replicas/0
      - host-2:/replicas/1
      - host-3:/replicas/2
      - host-4:/replicas/3
      - host-5:/replicas/4

  host-1:
    <<: *host
    hostname: host-1
    volumes: ["host-1:/data", "secret:/secret:ro"]

  host-2:
    <<: *host
    hostname: host-2
    volumes: ["host-2:/data", "secret:/secret:ro"]

  host-3:
    <<: *host
    hostname: host-3
    volumes: ["host-3:/data", "secret:/secret:ro"]

  host-4:
    <<: *host
    hostname: host-4
    volumes: ["host-4:/data", "secret:/secret:ro"]

  host-5:
    <<: *host
    hostname: host-5
    volumes: ["host-5:/data", "secret:/secret:ro"]

  deal-line:
    <<: *container
    profiles: [line]
    network_mode: none
    tmpfs: ["/tmp:mode=1777"]
    depends_on:
      secret: {condition: service_completed_successfully}
    command: deal /replicas --nodes 4 --have 0.7
    volumes:
      - line-1:/replicas/0
      - line-2:/replicas/1
      - line-3:/replicas/2
      - line-4:/replicas/3

  line-1:
    <<: *line-host
    hostname: line-1
    command: run /data --secret-file /secret/cluster --transport quic --peer line-2
    networks: [hop-1]
    volumes: ["line-1:/data", "secret:/secret:ro"]

  line-2:
    <<: *line-host
    hostname: line-2
    command: run /data --secret-file /secret/cluster --transport quic --peer line-1 --peer line-3
    networks: [hop-1, hop-2]
    volumes: ["line-2:/data", "secret:/secret:ro"]

  line-3:
    <<: *line-host
    hostname: line-3
    command: run /data --secret-file /secret/cluster --transport quic --peer line-2 --peer line-4
    networks: [hop-2, hop-3]
    volumes: ["line-3:/data", "secret:/secret:ro"]

  line-4:
    <<: *line-host
    hostname: line-4
    command: run /data --secret-file /secret/cluster --transport quic --peer line-3
    networks: [hop-3]
    volumes: ["line-4:/data", "secret:/secret:ro"]

  source:
    <<: *fleet-host
    hostname: source
    command: run /data --role source --secret-file /secret/cluster --peer fleet
    volumes: ["source:/data", "builds:/build", "secret:/secret:ro"]

  # Each replica gets a volume of its own.
  mirror:
    <<: *fleet-host
    command: run /data --role mirror --secret-file /secret/cluster --peer fleet
    volumes: ["/data", "secret:/secret:ro"]

networks:
  fleet: {internal: true}
  segment:
    internal: true
    ipam:
      config: [{subnet: "${POTLUCK_SUBNET:-10.213.74}.0/24"}]
  hop-1: {internal: true}
  hop-2: {internal: true}
  hop-3: {internal: true}

volumes:
  secret:
  source:
  builds:
  host-1:
  host-2:
  host-3:
  host-4:
  host-5:
  line-1:
  line-2:
  line-3:
  line-4:
