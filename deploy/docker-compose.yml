# A whole fleet on one machine: `docker compose up` in this folder. docs/deploy.md lists the variables.
# A variable with no value here is passed on from your shell, if it is set there.

x-role: &role
  image: ${BOXFLEET_IMAGE:-boxfleet}
  pull_policy: never # `prepare` builds it
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-ready: &ready
  test: [CMD, python3, -IS, /opt/boxfleet/image/ready.py]
  interval: 2s
  timeout: 10s
  retries: 5
  start_period: 2m

services:
  # Runs once, as root: makes the secrets and the demo titles, and lets `load` write in results/.
  prepare:
    image: ${BOXFLEET_IMAGE:-boxfleet}
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        BASE: ${BOXFLEET_BASE:-python:3.13-slim}
    user: root
    network_mode: none
    entrypoint: [python3, /opt/boxfleet/image/prepare.py]
    command: --secret /secrets/join/secret --secret /secrets/admin/token --demo /demo --share /results
    volumes:
      - join-secret:/secrets/join
      - admin-token:/secrets/admin
      - demo:/demo
      - ./results:/results

  origin:
    <<: *role
    command: origin /media --host 0.0.0.0 --public
    environment:
      BOXFLEET_PORT: 8081
    volumes:
      - ${BOXFLEET_MEDIA:-demo}:/media:ro
    healthcheck:
      <<: *ready
      start_period: 2h # it first hashes a folder that has no catalogue file
    depends_on:
      prepare: { condition: service_completed_successfully }

  tracker:
    <<: *role
    command: tracker --host 0.0.0.0 --origin http://origin:8081 --state-dir /data
    working_dir: /policies
    environment:
      BOXFLEET_PORT: 8080
      BOXFLEET_JOIN_SECRET_FILE: /secrets/join/secret
      BOXFLEET_ADMIN_TOKEN_FILE: /secrets/admin/token
      BOXFLEET_PLAYER_URL: http://127.0.0.1:${BOXFLEET_GATEWAY_PORT:-8090}
      BOXFLEET_PLACEMENT:
      BOXFLEET_ADMISSION:
      BOXFLEET_PLACEMENT_OPTION:
      BOXFLEET_ADMISSION_OPTION:
      BOXFLEET_SEGMENTS:
      BOXFLEET_SLOT_RATE:
    ports:
      - 127.0.0.1:${BOXFLEET_TRACKER_PORT:-8080}:8080
    volumes:
      - join-secret:/secrets/join:ro
      - admin-token:/secrets/admin:ro
      - tracker-state:/data
      - ${BOXFLEET_POLICIES:-../examples/policies}:/policies:ro
    healthcheck: *ready
    depends_on:
      origin: { condition: service_healthy }

  # Identity and cache are in each replica's own container: they outlive a restart, and go with it.
  box:
    <<: *role
    command: box --host 0.0.0.0 --tracker http://tracker:8080 --cache-dir /data
    environment:
      BOXFLEET_PORT: 8082
      BOXFLEET_JOIN_SECRET_FILE: /secrets/join/secret
      BOXFLEET_STORAGE: ${BOXFLEET_STORAGE:-8}
      BOXFLEET_SLOTS:
    volumes:
      - join-secret:/secrets/join:ro
    deploy:
      replicas: ${BOXFLEET_BOXES:-8}
    stop_grace_period: 30s # to move its streams away
    healthcheck:
      <<: *ready
      interval: 15s # a check starts a process, which adds up over many boxes
    depends_on:
      tracker: { condition: service_healthy }

  # The host's way to the boxes, whose own addresses are inside the Compose network.
  gateway:
    <<: *role
    command: gateway --host 0.0.0.0 --public --tracker http://tracker:8080 --origin http://origin:8081
    environment:
      BOXFLEET_PORT: 8090
    ports:
      - 127.0.0.1:${BOXFLEET_GATEWAY_PORT:-8090}:8090
    healthcheck: *ready
    depends_on:
      tracker: { condition: service_healthy }

  load:
    <<: *role
    init: true
    command: load --out /results/result.json
    environment:
      BOXFLEET_TRACKER: http://tracker:8080
      BOXFLEET_ADMIN_TOKEN_FILE: /secrets/admin/token
      BOXFLEET_LENGTH: ${BOXFLEET_LENGTH:-12}
      BOXFLEET_LOAD:
      BOXFLEET_DURATION:
      BOXFLEET_ZIPF:
      BOXFLEET_SEED:
    volumes:
      - admin-token:/secrets/admin:ro
      - ./results:/results
    depends_on:
      box: { condition: service_healthy }

  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    ports:
      - 127.0.0.1:${BOXFLEET_PROMETHEUS_PORT:-9090}:9090
    volumes:
      - ./prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - prometheus-data:/prometheus

  grafana:
    profiles: [monitoring]
    image: grafana/grafana:12.1.0
    environment: # read-only, with no account and so no password
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/boards/boxfleet.json
    ports:
      - 127.0.0.1:${BOXFLEET_GRAFANA_PORT:-3000}:3000
    volumes:
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./grafana/boards:/etc/grafana/boards:ro
    depends_on: [prometheus]

volumes:
  join-secret:
  admin-token:
  demo:
  tracker-state:
  prometheus-data:
