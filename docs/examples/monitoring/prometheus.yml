# Scrapes a node on this host. For another with `public_metrics = false`, add
# `authorization: {credentials_file: admin.token}`.
global:
  scrape_interval: 15s
  evaluation_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: imsplane
    static_configs:
      - targets: ["127.0.0.1:9090"]
