#!/bin/sh
# Names the secrets that InfluxDB or Grafana would refuse or misread, before InfluxDB keeps them for good.
set -eu
bytes=$(printf %s "$DOCKER_INFLUXDB_INIT_PASSWORD" | wc -c)
if [ "$bytes" -lt 8 ] || [ "$bytes" -gt 72 ]; then
    echo "INFLUX_PASSWORD in docker/.env must have 8 to 72 characters." >&2
    exit 2
fi
case $DOCKER_INFLUXDB_INIT_ADMIN_TOKEN in *:*)
    echo 'INFLUX_TOKEN in docker/.env must hold no ":", or queries take it for a user and a password.' >&2
    exit 2
esac
exec /entrypoint.sh influxd
