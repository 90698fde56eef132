# Prometheus under Compose.

global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: gyre
    static_configs:
      - targets: ["gyre:8000"]
