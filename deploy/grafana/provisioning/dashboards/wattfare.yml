apiVersion: 1
providers:
  - name: wattfare
    type: file
    disableDeletion: true
    options:
      path: /etc/grafana/dashboards
