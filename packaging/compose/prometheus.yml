global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: tidegate
    static_configs:
      - targets: ['london:7070']
        labels: {site: london}
      - targets: ['tokyo:7070']
        labels: {site: tokyo}
