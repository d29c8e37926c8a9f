# The autoscaler below sets the number of workers.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: creditd-worker
spec:
  selector:
    matchLabels: { app: creditd, role: worker }
  template:
    metadata:
      labels: { app: creditd, role: worker }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9090" }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 40
      securityContext: { runAsNonRoot: true, seccompProfile: { type: RuntimeDefault } }
      volumes: [{ name: catalog, configMap: { name: creditd-catalog } }]
      initContainers:
        - name: migrate
          image: creditd
          args: [migrate]
          envFrom: [secretRef: { name: creditd }]
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
      containers:
        - name: worker
          image: creditd
          args: [worker, --host, 0.0.0.0, --metrics-port, "9090"]
          envFrom: [secretRef: { name: creditd }]
          env: [{ name: CREDITD_CATALOG, value: /etc/creditd/catalog.toml }]
          volumeMounts: [{ name: catalog, mountPath: /etc/creditd, readOnly: true }]
          ports:
            - { name: metrics, containerPort: 9090 }
          livenessProbe: { httpGet: { path: /healthz, port: metrics }, timeoutSeconds: 5, failureThreshold: 6 }
          readinessProbe: { httpGet: { path: /readyz, port: metrics }, timeoutSeconds: 3, periodSeconds: 5 }
          resources: { requests: { cpu: 250m, memory: 160Mi }, limits: { memory: 512Mi } }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
---
# Needs the metric in the external metrics API, as prometheus-adapter serves it with
#   metricsQuery: max(creditd_backlog_events)
# Every process reports the same backlog, so a sum would count it many times.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: creditd-worker
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: creditd-worker }
  minReplicas: 2
  maxReplicas: 6
  metrics:
    - type: External
      external:
        metric: { name: creditd_backlog_events }
        target: { type: AverageValue, averageValue: "5000" }
