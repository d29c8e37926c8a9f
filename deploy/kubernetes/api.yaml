# Each pod migrates before it starts. Concurrent migrations take turns.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: creditd-api
spec:
  replicas: 2
  selector:
    matchLabels: { app: creditd, role: api }
  template:
    metadata:
      labels: { app: creditd, role: api }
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
        - name: api
          image: creditd
          args: [api, --host, 0.0.0.0, --port, "5050", --metrics-port, "9090"]
          envFrom: [secretRef: { name: creditd }]
          env: [{ name: CREDITD_CATALOG, value: /etc/creditd/catalog.toml }]
          volumeMounts: [{ name: catalog, mountPath: /etc/creditd, readOnly: true }]
          ports:
            - { name: http, containerPort: 5050 }
            - { name: metrics, containerPort: 9090 }
          livenessProbe: { httpGet: { path: /healthz, port: metrics }, timeoutSeconds: 5, failureThreshold: 6 }
          startupProbe: { httpGet: { path: /readyz, port: metrics }, timeoutSeconds: 3, periodSeconds: 2, failureThreshold: 150 }
          # Not /readyz: without Redis the API still reads and spends, and every pod would leave at once.
          readinessProbe: { httpGet: { path: /healthz, port: http }, timeoutSeconds: 3, periodSeconds: 5 }
          lifecycle: { preStop: { exec: { command: [sleep, "5"] } } } # until the Service has stopped sending
          resources: { requests: { cpu: 250m, memory: 160Mi }, limits: { memory: 512Mi } }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: { drop: [ALL] } }
---
apiVersion: v1
kind: Service
metadata:
  name: creditd-api
spec:
  selector: { app: creditd, role: api }
  ports: [{ name: http, port: 80, targetPort: http }]
