# hvdf with its own Kafka and MongoDB, on http://127.0.0.1:8080. See docs/deploying.md.
#
#   docker compose up
#   docker compose up --scale writer=4
#   docker compose --profile prometheus up

name: hvdf

x-hvdf: &hvdf
  build: .
  environment:
    HVDF_KAFKA__BROKERS: kafka:19092
    HVDF_MONGODB__DEFAULT_DATABASE_URI: mongodb://mongodb:27017/hvdf
    # No tokens: every port is published on 127.0.0.1 only.
    HVDF_AUTH__OPEN: "true"
  depends_on:
    kafka: {condition: service_healthy}
    mongodb: {condition: service_healthy}
  healthcheck:
    test: [CMD, curl, --fail, --silent, --noproxy, "*", "http://127.0.0.1:8081/ready"]
    interval: 5s
    timeout: 10s
    retries: 12
  # A service takes up to 15 s to flush.
  stop_grace_period: 20s
  restart: unless-stopped

x-many-files: &many-files
  nofile: {soft: 64000, hard: 64000}

services:
  kafka:
    image: apache/kafka:4.1.1
    environment:
      CLUSTER_ID: aHZkZi1jb21wb3NlLWthZg
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:19093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      # HOST is for producers on the host, INTERNAL for the containers.
      KAFKA_LISTENERS: HOST://0.0.0.0:9092,INTERNAL://0.0.0.0:19092,CONTROLLER://kafka:19093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_NUM_PARTITIONS: "4"
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: "1"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    ulimits: *many-files
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/19092"]
      interval: 3s
      timeout: 3s
      retries: 40
    stop_grace_period: 30s
    restart: unless-stopped

  mongodb:
    # A volume that 8.0 has written does not open in 7.0.
    image: mongo:8.0.29
    environment:
      # Turns off the allocator's per-CPU caches. With them MongoDB 8 crashes on Linux 6.19 to 7.0.13, and this patch
      # refuses to start on any kernel from 6.19 on (SERVER-121912).
      GLIBC_TUNABLES: glibc.pthread.rseq=1
    command: [mongod, --bind_ip, 0.0.0.0, --dbpath, /data/db, --nounixsocket, --quiet]
    volumes: ["mongodb:/data/db"]
    # A slice takes two files, and mongod aborts when it runs out.
    ulimits: *many-files
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/27017"]
      interval: 3s
      timeout: 3s
      retries: 40
    stop_grace_period: 30s
    restart: unless-stopped

  ingest:
    <<: *hvdf
    command: [ingest]

  writer:
    <<: *hvdf
    command: [writer]
    deploy: {replicas: 2}

  query:
    <<: *hvdf
    # The gateway's buffers hide a slow reader's progress for longer.
    command: [query, --set, limits.client_timeout=90s]
    depends_on:
      mongodb: {condition: service_healthy}

  gateway:
    image: nginx:1.28.0-alpine
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./deploy/gateway.conf:/etc/nginx/conf.d/default.conf:ro"]
    depends_on:
      ingest: {condition: service_healthy}
      query: {condition: service_healthy}
    healthcheck:
      test: [CMD, curl, --fail, --silent, --noproxy, "*", --output, /dev/null, "http://127.0.0.1:8080/openapi.json"]
      interval: 10s
      timeout: 5s
      retries: 6
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    profiles: [prometheus]
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./examples/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./examples/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 10s
      timeout: 5s
      retries: 6
    restart: unless-stopped

volumes:
  kafka:
  mongodb:
  prometheus:
