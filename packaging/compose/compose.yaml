name: tidegate

services:
  london:
    build: ../..
    environment: {SITE: london, PEER: tokyo}
    ports: ['127.0.0.1:7070:7070']
    volumes: ['./site.toml:/etc/tidegate/tidegate.toml:ro', 'london:/var/lib/tidegate']
  tokyo:
    build: ../..
    environment: {SITE: tokyo, PEER: london}
    ports: ['127.0.0.1:7170:7070']
    volumes: ['./site.toml:/etc/tidegate/tidegate.toml:ro', 'tokyo:/var/lib/tidegate']
  prometheus:
    image: prom/prometheus:v3.5.0
    # Grafana shares this network, and so finds Prometheus on loopback, as its provisioning expects.
    ports: ['127.0.0.1:9090:9090', '127.0.0.1:3000:3000']
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../../dashboards/prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
  grafana:
    image: grafana/grafana:12.1.0
    network_mode: service:prometheus
    environment: {GF_AUTH_ANONYMOUS_ENABLED: 'true'}
    volumes:
      - ../../dashboards/grafana/provisioning:/etc/grafana/provisioning:ro
      - ../../dashboards/grafana/dashboards:/var/lib/grafana/dashboards/tidegate:ro

volumes:
  london:
  tokyo:
