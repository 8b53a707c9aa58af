# The fleet of ../kubernetes with two trackers, and an etcd of three members to elect the active one.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: boxfleet
resources:
  - ../kubernetes
  - etcd.yaml
  - trackers.yaml
patches:
  - path: patches.yaml
