#!/bin/sh
# Makes the password file from the environment, and starts the broker.
set -eu
umask 077
data=/mosquitto/data
rm -f "$data/passwords" "$data/acl" "$data/mosquitto.conf"
: > "$data/passwords"
# Hashing a plain file with -U would cut a password at its first ":".
mosquitto_passwd -b "$data/passwords" coordinator "${MQTT_COORDINATOR_PASSWORD:?}"
mosquitto_passwd -b "$data/passwords" agent "${MQTT_AGENT_PASSWORD:?}"
mosquitto_passwd -b "$data/passwords" viewer "${MQTT_VIEWER_PASSWORD:?}"
if [ -n "${MQTT_ALLOCATOR_PASSWORD:-}" ]; then
    mosquitto_passwd -b "$data/passwords" allocator "$MQTT_ALLOCATOR_PASSWORD"
fi
# The broker wants both files to be its own, which a read-only mount cannot be.
cat /mosquitto/config/acl > "$data/acl"
cat /mosquitto/config/mosquitto.conf > "$data/mosquitto.conf"
# Whatever is left running of the other bench finds no way in.
case ${MODE:?} in
    emulated) echo "listener 1884" >> "$data/mosquitto.conf" ;;
    lab) echo "listener 1885" >> "$data/mosquitto.conf" ;;
esac
if [ "$(id -u)" = 0 ]; then
    chown -R mosquitto "$data"
fi
exec mosquitto -c "$data/mosquitto.conf"
