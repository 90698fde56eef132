# vllm-router finds the replicas by their label, and tries another when one refuses or has gone.
# Clients use the Service: http://gyre-router:8000.

apiVersion: v1
kind: Service
metadata:
  name: gyre-router
spec:
  selector: {app.kubernetes.io/name: gyre-router}
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: gyre-router
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: gyre-router}
  template:
    metadata:
      labels: {app.kubernetes.io/name: gyre-router}
    spec:
      serviceAccountName: gyre-router
      # As long as a replica's, since the same replies pass through here.
      terminationGracePeriodSeconds: 315
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: router
          image: vllm/vllm-router:v0.1.17
          command: [vllm-router]
          args:
            - --host=0.0.0.0
            - --port=8000
            - --prometheus-host=0.0.0.0
            - --prometheus-port=29000
            - --service-discovery
            - --service-discovery-namespace=$(NAMESPACE)
            - --service-discovery-port=8000
            - --selector=app.kubernetes.io/name=gyre
            # Prompts that begin alike meet one prefix cache, until its replica is 8 requests ahead.
            - --policy=cache_aware
            - --balance-abs-threshold=8
            # A retry picks the same replica until its circuit opens, which must come before the last.
            - --retry-max-retries=6
            - --cb-failure-threshold=3
            - --cb-timeout-duration-secs=5
            - --worker-startup-check-interval=1
            - --health-check-interval-secs=2
            - --health-failure-threshold=2
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: {fieldPath: metadata.namespace}
          ports:
            - {name: http, containerPort: 8000}
            - {name: metrics, containerPort: 29000}
          resources:
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          readinessProbe:
            httpGet: {path: /readiness, port: http}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /liveness, port: http}
            initialDelaySeconds: 15
          lifecycle:
            preStop:
              sleep: {seconds: 5}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: gyre-router
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: gyre-router
rules:
  - {apiGroups: [""], resources: [pods], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: gyre-router
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: gyre-router}
subjects:
  - {kind: ServiceAccount, name: gyre-router}
