# Values for the prometheus-adapter chart, which offers the autoscaler two of gyre's gauges:
# each pod's mean over a minute, summed over its models.

rules:
  custom:
    - seriesQuery: '{__name__=~"vllm:num_requests_(waiting|running)", namespace!="", pod!=""}'
      resources:
        overrides:
          namespace: {resource: namespace}
          pod: {resource: pod}
      name: {matches: "^vllm:num_(.*)$", as: "gyre_${1}"}
      metricsQuery: sum by (<<.GroupBy>>) (avg_over_time(<<.Series>>{<<.LabelMatchers>>}[1m]))
