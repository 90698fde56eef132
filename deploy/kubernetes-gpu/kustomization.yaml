# Gives each replica a GPU:  kubectl apply --kustomize deploy/kubernetes-gpu

apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../kubernetes]
patches:
  - path: gyre.yaml
  # The autoscaler's target for running sequences stays a little below GYRE_MAX_NUM_SEQS.
  - target: {kind: HorizontalPodAutoscaler, name: gyre}
    patch: |
      - {op: replace, path: /spec/metrics/1/pods/target/averageValue, value: "14"}
