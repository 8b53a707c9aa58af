# Gives each tracker a name of its own. The Service `tracker` leads to either, since a standby redirects.
apiVersion: v1
kind: Service
metadata:
  name: trackers
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/name: boxfleet, app.kubernetes.io/component: tracker }
  ports:
    - { name: http, port: 8080, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tracker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/name: boxfleet, app.kubernetes.io/component: tracker }
