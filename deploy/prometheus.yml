# An example for Prometheus. The alerts and the dashboard expect one hub, under the job `fieldpass`.

global:
  scrape_interval: 15s
  evaluation_interval: 1m

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: fieldpass
    authorization:
      # It holds the hub's setting metrics_token.
      credentials_file: fieldpass.token
    static_configs:
      # Every node, and never the proxy. On Compose's network fieldpass_front, it is hub:8470.
      - targets: ["127.0.0.1:8470"]

# Without an Alertmanager, an alert reaches nobody.
#alerting:
#  alertmanagers:
#    - static_configs:
#        - targets: ["127.0.0.1:9093"]
