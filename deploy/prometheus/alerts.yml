# The limits on time suit interactive use; set your own. alerts.test.yml tests every rule.

groups:
  - name: gyre
    rules:
      - alert: GyreDown
        expr: up{job="gyre"} == 0 or absent(up{job="gyre"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot reach a replica, or knows of none.

      - alert: GyreStalled
        expr: |
          sum by (instance, model_name) (vllm:num_requests_running + vllm:num_requests_waiting) > 0
          and sum by (instance, model_name) (rate(gyre_pass_rows_count[2m])) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The engine has requests and runs nothing. Restart the replica.

      - alert: GyreFailingRequests
        expr: |
          sum by (model_name) (rate(vllm:request_success_total{finished_reason="error"}[5m]))
          / sum by (model_name) (rate(vllm:request_success_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over 1% of admitted sequences fail. The log has the cause.

      - alert: GyreQueueNearlyFull
        expr: vllm:num_requests_waiting > 768
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The queue is near its default limit, past which requests get 429. Add replicas.

      - alert: GyreSlowFirstToken
        expr: |
          histogram_quantile(0.95,
            sum by (model_name, le) (rate(vllm:time_to_first_token_seconds_bucket[5m]))) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of requests wait more than 10 seconds for a token.

      - alert: GyrePreempting
        expr: rate(vllm:num_preemptions_total[5m]) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The KV pool keeps running out. Raise --kv-cache-size or lower --max-num-seqs.
