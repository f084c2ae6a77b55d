# Needs a secret named `isodose`; see docs/operations.md. Then: kubectl apply -k docker/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [api.yaml, worker.yaml]
images:
  - name: isodose
    # Wherever you pushed the image.
    newName: isodose
    newTag: 0.1.0
