apiVersion: 1
providers:
  - name: gyre
    type: file
    options: {path: /etc/grafana/dashboards}
