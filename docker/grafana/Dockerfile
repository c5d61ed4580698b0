# The files are copied, not mounted, so that Grafana's user can read them whatever the checkout's umask.
FROM grafana/grafana:12.1.1
COPY --chown=472:0 provisioning /etc/grafana/provisioning
COPY --chown=472:0 dashboards /etc/grafana/dashboards
