# gyre on port 8000, Prometheus on 9090 and Grafana on 3000, all on this machine's loopback.
#
#   GYRE_MODEL=ByteDance/Ouro-1.4B GYRE_MAX_NUM_SEQS=8 docker compose --file deploy/compose.yaml up
#
# Without GYRE_MODEL it serves the built-in models.

name: gyre

services:
  gyre:
    image: gyre
    build: {context: .., dockerfile: deploy/Dockerfile}
    # Each is passed on only if it is set.
    environment:
      - GYRE_MODEL
      - GYRE_API_KEY
      - GYRE_KV_CACHE_SIZE
      - GYRE_MAX_NUM_SEQS
      - GYRE_QUANTIZE
      - HF_TOKEN
    # The KV pool takes half of what the weights leave of this: about 9,000 tokens of Ouro-1.4B.
    mem_limit: ${MEMORY_LIMIT:-16g}
    ports: ["127.0.0.1:8000:8000"]
    volumes: ["models:/cache"]
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than gyre takes to drain.
    stop_grace_period: 30s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus/compose.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      # Anyone on this machine may look, and there is no account with a default password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/gyre.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/gyre.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/gyre.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/gyre.json:ro
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  models:
  prometheus:
