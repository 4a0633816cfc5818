# The two sites of examples/. List every member, and give each the name of its site: the dashboards and alerts go by it.
global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: tidegate
    static_configs:
      - targets: ['127.0.0.1:7070']
        labels: {site: london}
      - targets: ['127.0.0.1:7170']
        labels: {site: tokyo}
