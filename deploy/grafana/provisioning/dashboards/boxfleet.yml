apiVersion: 1
providers:
  - name: boxfleet
    type: file
    options:
      path: /etc/grafana/boards
