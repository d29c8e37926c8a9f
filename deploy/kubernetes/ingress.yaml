# Set your own host. The proxy must allow WebSockets, 35 s for a long poll, and bodies of 2 MiB.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: creditd
spec:
  tls: [{ hosts: [billing.example.com], secretName: creditd-tls }]
  rules:
    - host: billing.example.com
      http:
        paths:
          - path: /api/payments/webhook
            pathType: Exact
            backend: { service: { name: creditd-receiver, port: { name: http } } }
          - path: /
            pathType: Prefix
            backend: { service: { name: creditd-api, port: { name: http } } }
