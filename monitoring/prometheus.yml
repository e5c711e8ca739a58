# A whole Prometheus configuration for one daemon. To add detmon to your own, copy the two lists.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: detmon # the DetmonDown alert looks for this name
    scrape_interval: 30s
    static_configs:
      - targets: ["127.0.0.1:9330"]
    # If server.read_token is set:
    # authorization:
    #   credentials_file: /etc/prometheus/detmon-read-token
