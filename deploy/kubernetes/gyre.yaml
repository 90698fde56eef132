# The replicas. They have no Service: the router and Prometheus find them by their label.
# They are sized for ByteDance/Ouro-1.4B on a CPU, as docs/deploy.md explains. For a GPU, see
# ../kubernetes-gpu.

apiVersion: apps/v1
kind: Deployment
metadata:
  name: gyre
spec:
  # The autoscaler owns `replicas`.
  selector:
    matchLabels: {app.kubernetes.io/name: gyre}
  # Longer than the startup probe waits, or a rollout would be marked as failed in mid-download.
  progressDeadlineSeconds: 3900
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  template:
    metadata:
      labels: {app.kubernetes.io/name: gyre}
    spec:
      # A Service named gyre would otherwise set GYRE_PORT to a URL.
      enableServiceLinks: false
      automountServiceAccountToken: false
      # The pause below, and then gyre's drain.
      terminationGracePeriodSeconds: 315
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: gyre
          image: gyre:0.1.0
          args: [serve, ByteDance/Ouro-1.4B]
          env:
            # Past this many, sequences wait in the queue, which is what adds replicas.
            - {name: GYRE_MAX_NUM_SEQS, value: "8"}
            # 8,192 tokens of 768 KiB: 1,024 for each running sequence.
            - {name: GYRE_KV_CACHE_SIZE, value: 6GiB}
            # A reply of a few hundred tokens takes minutes on a CPU, and a drain should not cut it.
            - {name: GYRE_SHUTDOWN_TIMEOUT, value: "300"}
            - {name: GYRE_LOG_FORMAT, value: json}
            - name: HF_TOKEN
              valueFrom:
                secretKeyRef: {name: gyre, key: hf-token, optional: true}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            # 2.7 GiB of weights, the full KV pool, and 3.3 GiB for activations and requests.
            limits: {cpu: "4", memory: 12Gi}
            # The node's disk holds the download.
            requests: {ephemeral-storage: 4Gi}
          # /health fails while the model downloads and loads, in a drain, and if the engine stalls.
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 5
            # An hour, which is enough for 2.9 GB at 1 MB/s.
            failureThreshold: 720
          readinessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            # Time for the router to hear that the pod is leaving.
            preStop:
              sleep: {seconds: 5}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: models, mountPath: /cache}
      volumes:
        # Each new pod downloads its model, and a restarted container resumes the download.
        # A shared volume here spares new pods that.
        - {name: models, emptyDir: {}}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gyre
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: gyre}
