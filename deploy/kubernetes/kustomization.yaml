# Bring your own Postgres and Redis. Put .env and catalog.toml in this folder, name your image below, then:
#
#   kubectl apply -k deploy/kubernetes
#
# A change to either file rolls the pods.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [receiver.yaml, api.yaml, worker.yaml, ingress.yaml]
images: [{ name: creditd, newName: your-registry/creditd, newTag: your-tag }]
secretGenerator: [{ name: creditd, envs: [.env] }]
configMapGenerator: [{ name: creditd-catalog, files: [catalog.toml] }]
