# What a cluster's Prometheus needs to scrape every replica. The alerts rely on the job's name, and
# the autoscaler on the labels `namespace` and `pod`.

rule_files: [alerts.yml]

scrape_configs:
  - job_name: gyre
    scrape_interval: 10s
    kubernetes_sd_configs:
      - role: pod
        selectors: [{role: pod, label: app.kubernetes.io/name=gyre}]
    relabel_configs:
      - {source_labels: [__meta_kubernetes_pod_container_port_name], regex: http, action: keep}
      - {source_labels: [__meta_kubernetes_namespace], target_label: namespace}
      - {source_labels: [__meta_kubernetes_pod_name], target_label: pod}
