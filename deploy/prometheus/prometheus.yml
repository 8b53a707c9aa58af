global:
  scrape_interval: 5s

scrape_configs:
  - job_name: tracker
    static_configs:
      - targets: ["tracker:8080"]
    dns_sd_configs: # found only while its profile runs
      - names: [standby]
        type: A
        port: 8080
  - job_name: origin
    static_configs:
      - targets: ["origin:8081"]
  - job_name: gateway
    static_configs:
      - targets: ["gateway:8090"]
  # Docker's DNS gives one address for each replica.
  - job_name: box
    dns_sd_configs:
      - names: [box]
        type: A
        port: 8082
        refresh_interval: 10s
