# Scrapes the services of docker-compose.yml, which all have their admin port at 8081.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: hvdf-ingest
    static_configs:
      - targets: ["ingest:8081"]
  - job_name: hvdf-query
    static_configs:
      - targets: ["query:8081"]
  # The name has an address for each writer, so this follows `--scale`.
  - job_name: hvdf-writer
    dns_sd_configs:
      - names: [writer]
        type: A
        port: 8081
