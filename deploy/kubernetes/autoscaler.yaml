# The metrics come from prometheus-adapter, by the rule in ../prometheus/adapter.yml.

apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: gyre
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: gyre}
  minReplicas: 2
  maxReplicas: 8
  metrics:
    - type: Pods
      pods:
        metric: {name: gyre_requests_waiting}
        target: {type: AverageValue, averageValue: "4"}
    # Enough replicas leave the queue empty, which alone would read as a reason to remove them.
    - type: Pods
      pods:
        metric: {name: gyre_requests_running}
        target: {type: AverageValue, averageValue: "7"}
  behavior:
    # A new pod helps only once it has downloaded and loaded its model, and until then the queue
    # keeps asking for more.
    scaleUp:
      policies: [{type: Pods, value: 2, periodSeconds: 300}]
    scaleDown:
      stabilizationWindowSeconds: 600
      policies: [{type: Pods, value: 1, periodSeconds: 120}]
