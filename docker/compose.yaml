# The broker, InfluxDB and Grafana, with either the emulated bench or a lab's own. See docs/reference/docker.md.
#
# COMPOSE_PROFILES picks the bench, but no lasting service has a profile: Compose neither replaces nor takes
# down the containers of an inactive profile. The other bench's services get no replica instead (modes.yaml).

x-logging: &logging
  driver: local

x-droopguard: &droopguard
  build:
    context: ..
    dockerfile: docker/Dockerfile
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: *logging
  volumes:
    - runs:/data

x-demo: &demo
  file: modes.yaml
  service: demo-in-${COMPOSE_PROFILES:-none}

x-lab-volumes: &lab-volumes
  - runs:/data
  - ./lab:/bench:ro,z

x-mqtt-client: &mqtt-client
  <<: *droopguard
  healthcheck:
    # It has an established connection to port 1884 or 1885 (0x075C, 0x075D).
    test: [CMD, grep, -q, -e, ":075C 01 ", -e, ":075D 01 ", /proc/net/tcp]
    interval: 5s
    start_period: 5m

x-agent: &agent
  <<: *mqtt-client
  # Time to leave the safe set-point and to send the last points.
  stop_grace_period: 30s
  environment:
    DROOPGUARD_MQTT_USERNAME: agent
    DROOPGUARD_MQTT_PASSWORD: ${MQTT_AGENT_PASSWORD:?set it in docker/.env}
    DROOPGUARD_INFLUX_ORG: droopguard
    DROOPGUARD_INFLUX_TOKEN: ${INFLUX_TOKEN:?set it in docker/.env}
  depends_on:
    mosquitto: { condition: service_healthy }
    influxdb: { condition: service_healthy }

x-emulated-agent: &emulated-agent
  <<: *agent
  extends: *demo
  restart: unless-stopped
  depends_on:
    mosquitto: { condition: service_healthy }
    influxdb: { condition: service_healthy }
    emulator: { condition: service_healthy }

x-coordinator: &coordinator
  <<: *mqtt-client
  environment:
    DROOPGUARD_MQTT_USERNAME: coordinator
    DROOPGUARD_MQTT_PASSWORD: ${MQTT_COORDINATOR_PASSWORD:?set it in docker/.env}

services:
  mosquitto:
    image: eclipse-mosquitto:2.0.22
    entrypoint: [/bin/sh, /mosquitto/config/start.sh]
    restart: unless-stopped
    logging: *logging
    ports: ["127.0.0.1:1883:1883"]
    environment:
      # It opens port 1884 for the demo, or 1885 for the lab's services, and never both.
      MODE: ${COMPOSE_PROFILES:-none}
      MQTT_COORDINATOR_PASSWORD: ${MQTT_COORDINATOR_PASSWORD:?set it in docker/.env}
      MQTT_AGENT_PASSWORD: ${MQTT_AGENT_PASSWORD:?set it in docker/.env}
      # Without it there is no such user.
      MQTT_ALLOCATOR_PASSWORD: ${MQTT_ALLOCATOR_PASSWORD:-}
      MQTT_VIEWER_PASSWORD: ${MQTT_VIEWER_PASSWORD:?set it in docker/.env}
    volumes:
      - ./mosquitto:/mosquitto/config:ro,z
      - mosquitto:/mosquitto/data
    healthcheck:
      test:
        - CMD-SHELL
        - mosquitto_sub -h 127.0.0.1 -p 1883 -u viewer -P "$$MQTT_VIEWER_PASSWORD" -t 'droopguard/+/+/status' -E
      interval: 10s
      timeout: 5s

  influxdb:
    image: influxdb:2.7.12
    entrypoint: [/bin/sh, /droopguard/start.sh]
    restart: unless-stopped
    logging: *logging
    ports: ["127.0.0.1:8086:8086"]
    environment:
      DOCKER_INFLUXDB_INIT_MODE: setup
      DOCKER_INFLUXDB_INIT_USERNAME: admin
      DOCKER_INFLUXDB_INIT_PASSWORD: ${INFLUX_PASSWORD:?set it in docker/.env}
      DOCKER_INFLUXDB_INIT_ADMIN_TOKEN: ${INFLUX_TOKEN:?set it in docker/.env}
      DOCKER_INFLUXDB_INIT_ORG: droopguard
      DOCKER_INFLUXDB_INIT_BUCKET: droopguard
      INFLUXD_REPORTING_DISABLED: "true"
    volumes:
      - ./influxdb:/droopguard:ro,z
      - influxdb:/var/lib/influxdb2
      - influxdb-config:/etc/influxdb2
    healthcheck:
      test: [CMD, influx, ping, --host, "http://127.0.0.1:8086"]
      interval: 5s
      start_period: 1m

  grafana:
    build:
      context: grafana
      dockerfile: Dockerfile
    restart: unless-stopped
    logging: *logging
    ports: ["127.0.0.1:3000:3000"]
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it in docker/.env}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/safety-events.json
      INFLUX_TOKEN: ${INFLUX_TOKEN:?set it in docker/.env}
    volumes:
      - grafana:/var/lib/grafana
    depends_on:
      influxdb: { condition: service_healthy }
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      start_period: 1m

  emulator:
    <<: *droopguard
    extends: *demo
    restart: unless-stopped
    # No port is published, so this reaches the stack's own network only.
    command: emulate /bench/benches/four-inverter.toml --host 0.0.0.0 --port 5020
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 5020), 3).close()"]
      interval: 5s
      start_period: 30s

  inv0:
    <<: *emulated-agent
    command: >-
      agent /bench/benches/four-inverter.toml inv0 --emulator emulator:5020 --broker mqtt://mosquitto:1884
      --influx http://influxdb:8086/droopguard --run ${RUN_ID:-emulated}

  inv1:
    <<: *emulated-agent
    command: >-
      agent /bench/benches/four-inverter.toml inv1 --emulator emulator:5020 --broker mqtt://mosquitto:1884
      --influx http://influxdb:8086/droopguard --run ${RUN_ID:-emulated}

  inv2:
    <<: *emulated-agent
    command: >-
      agent /bench/benches/four-inverter.toml inv2 --emulator emulator:5020 --broker mqtt://mosquitto:1884
      --influx http://influxdb:8086/droopguard --run ${RUN_ID:-emulated}

  inv3:
    <<: *emulated-agent
    command: >-
      agent /bench/benches/four-inverter.toml inv3 --emulator emulator:5020 --broker mqtt://mosquitto:1884
      --influx http://influxdb:8086/droopguard --run ${RUN_ID:-emulated}

  coordinator:
    <<: *coordinator
    extends: *demo
    restart: unless-stopped
    command: >-
      coordinator /bench/benches/four-inverter.toml /bench/scenarios/tug-of-war.toml
      --broker mqtt://mosquitto:1884 --repeat
    depends_on:
      inv0: { condition: service_healthy }
      inv1: { condition: service_healthy }
      inv2: { condition: service_healthy }
      inv3: { condition: service_healthy }

  # One such service for each inverter. It only reads unless LAB_ARM is --arm, and never restarts by itself.
  lab-agent:
    <<: *agent
    extends:
      file: modes.yaml
      service: lab-in-${COMPOSE_PROFILES:-none}
    volumes: *lab-volumes
    command: >-
      agent /bench/bench.toml ${LAB_INVERTER:-inv0} ${LAB_ARM:-} --filter ${LAB_FILTER:-auto}
      --broker mqtt://mosquitto:1885 --influx http://influxdb:8086/droopguard --run ${RUN_ID:-lab}

  # It runs only where LAB_FILTER is pooled or screened.
  lab-allocator:
    <<: *mqtt-client
    extends:
      file: modes.yaml
      service: allocator-in-${COMPOSE_PROFILES:-none}
    restart: unless-stopped
    volumes: *lab-volumes
    command: allocator /bench/bench.toml --filter ${LAB_FILTER:-pooled} --broker mqtt://mosquitto:1885
    environment:
      DROOPGUARD_MQTT_USERNAME: allocator
      DROOPGUARD_MQTT_PASSWORD: ${MQTT_ALLOCATOR_PASSWORD:-}
    depends_on:
      mosquitto: { condition: service_healthy }

  # Commands hardware only when asked: docker compose run --rm lab-coordinator
  lab-coordinator:
    <<: *coordinator
    profiles: [on-request]
    volumes: *lab-volumes
    command: coordinator /bench/bench.toml /bench/scenario.toml --broker mqtt://mosquitto:1885
    depends_on:
      mosquitto: { condition: service_healthy }

volumes:
  runs:
  mosquitto:
  influxdb:
  influxdb-config:
  grafana:
