apiVersion: 1
providers:
  - name: Tidegate
    folder: Tidegate
    type: file
    options: {path: /var/lib/grafana/dashboards/tidegate}
