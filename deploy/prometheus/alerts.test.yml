# promtool test rules deploy/prometheus/alerts.test.yml
#
# Each test has a sick series beside a healthy one, and asks which alerts fire. Samples are a minute
# apart, and a+bxn is a followed by n steps of b.

rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="gyre", instance="sick"}', values: 1 0x9}
      - {series: 'up{job="gyre", instance="restarted"}', values: 1 1 1 0 1x6}
      - {series: 'up{job="other", instance="sick"}', values: 0x10}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, instance, model_name) (ALERTS{alertstate="firing"})', eval_time: 2m}
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="GyreDown", instance="sick"}', value: 1}]

  - interval: 1m
    input_series: []
    promql_expr_test:
      - expr: *firing
        eval_time: 3m
        exp_samples: [{labels: '{alertname="GyreDown"}', value: 1}]

  - interval: 1m
    input_series:
      - &up {series: 'up{job="gyre"}', values: 1x20}
      - {series: 'vllm:num_requests_running{instance="sick"}', values: 0x20}
      - {series: 'vllm:num_requests_waiting{instance="sick"}', values: 3x20}
      - {series: 'gyre_pass_rows_count{instance="sick", stage="core"}', values: 9x20}
      - {series: 'vllm:num_requests_running{instance="idle"}', values: 0x20}
      - {series: 'vllm:num_requests_waiting{instance="idle"}', values: 0x20}
      - {series: 'gyre_pass_rows_count{instance="idle", stage="core"}', values: 9x20}
      - {series: 'vllm:num_requests_running{instance="busy"}', values: 3x20}
      - {series: 'vllm:num_requests_waiting{instance="busy"}', values: 0x20}
      - {series: 'gyre_pass_rows_count{instance="busy", stage="core"}', values: 0+9x20}
      - {series: 'gyre_pass_rows_count{instance="busy", stage="coda"}', values: 0x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: [{labels: '{alertname="GyreStalled", instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - *up
      - {series: 'vllm:request_success_total{model_name="sick", finished_reason="stop"}', values: 0+98x20}
      - {series: 'vllm:request_success_total{model_name="sick", finished_reason="error"}', values: 0+2x20}
      - {series: 'vllm:request_success_total{model_name="well", finished_reason="abort"}', values: 0+200x20}
      - {series: 'vllm:request_success_total{model_name="well", finished_reason="error"}', values: 0+1x20}
      - {series: 'vllm:request_success_total{model_name="idle", finished_reason="error"}', values: 5x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 10m
        exp_samples: [{labels: '{alertname="GyreFailingRequests", model_name="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - *up
      - {series: 'vllm:num_requests_waiting{instance="sick"}', values: 800x5}
      - {series: 'vllm:num_requests_waiting{instance="burst"}', values: 700 700 700 700 1000 1000}
    promql_expr_test:
      - expr: *firing
        eval_time: 5m
        exp_samples: [{labels: '{alertname="GyreQueueNearlyFull", instance="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - *up
      - {series: 'vllm:time_to_first_token_seconds_bucket{model_name="sick", le="10"}', values: 0+90x20}
      - {series: 'vllm:time_to_first_token_seconds_bucket{model_name="sick", le="20"}', values: 0+100x20}
      - {series: 'vllm:time_to_first_token_seconds_bucket{model_name="sick", le="+Inf"}', values: 0+100x20}
      - {series: 'vllm:time_to_first_token_seconds_bucket{model_name="well", le="10"}', values: 0+96x20}
      - {series: 'vllm:time_to_first_token_seconds_bucket{model_name="well", le="20"}', values: 0+100x20}
      - {series: 'vllm:time_to_first_token_seconds_bucket{model_name="well", le="+Inf"}', values: 0+100x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="GyreSlowFirstToken", model_name="sick"}', value: 1}]

  - interval: 1m
    input_series:
      - *up
      - {series: 'vllm:num_preemptions_total{instance="sick"}', values: 0+6x20}
      - {series: 'vllm:num_preemptions_total{instance="well"}', values: 0+2x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 15m
        exp_samples: [{labels: '{alertname="GyrePreempting", instance="sick"}', value: 1}]
