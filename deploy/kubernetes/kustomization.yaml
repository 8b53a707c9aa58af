# Needs the Secret `boxfleet`, with the keys join-secret and admin-token: see docs/reference/deploy.md.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: boxfleet
resources:
  - origin.yaml
  - tracker.yaml
  - boxes.yaml
  - gateway.yaml
  - load.yaml
images:
  - name: boxfleet
    newName: boxfleet # where you pushed it
    newTag: 0.3.0
