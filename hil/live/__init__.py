"""The operator's web page for a running bench. It is an MQTT client, in a process of its own."""
