# What changes in ../kubernetes/gyre.yaml for ByteDance/Ouro-1.4B on a card of 24 GB.

apiVersion: apps/v1
kind: Deployment
metadata:
  name: gyre
spec:
  template:
    spec:
      tolerations:
        - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
      containers:
        - name: gyre
          env:
            # Fail, rather than fall back to the CPU.
            - {name: GYRE_DEVICE, value: cuda}
            - {name: GYRE_MAX_NUM_SEQS, value: "16"}
            # With no size, the KV pool takes what the weights leave of the card.
            - {name: GYRE_KV_CACHE_SIZE, $patch: delete}
          resources:
            # The weights only pass through the host's memory.
            limits: {memory: 6Gi, nvidia.com/gpu: 1}
