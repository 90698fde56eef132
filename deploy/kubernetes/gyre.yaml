# The replicas. They have no Service: the router and Prometheus find them by their label.

apiVersion: apps/v1
kind: Deployment
metadata:
  name: gyre
spec:
  # The autoscaler owns `replicas`.
  selector:
    matchLabels: {app.kubernetes.io/name: gyre}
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
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: gyre
          image: gyre:0.1.0
          args: [serve, openai-community/gpt2]
          env:
            # Past this many, sequences wait in the queue, which is what adds replicas.
            - {name: GYRE_MAX_NUM_SEQS, value: "32"}
            - {name: GYRE_KV_CACHE_SIZE, value: 2GiB}
            - {name: GYRE_LOG_FORMAT, value: json}
            - name: HF_TOKEN
              valueFrom:
                secretKeyRef: {name: gyre, key: hf-token, optional: true}
          ports:
            - {name: http, containerPort: 8000}
          resources:
            # For a GPU, add the limit `nvidia.com/gpu: 1`.
            limits: {cpu: "4", memory: 6Gi}
          # /health fails while the model downloads and loads, in a drain, and if the engine stalls.
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 5
            failureThreshold: 360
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
        # Each new pod downloads its model. A shared volume here spares it that.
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
