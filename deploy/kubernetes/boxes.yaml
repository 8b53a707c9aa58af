apiVersion: v1
kind: Service
metadata:
  name: box
spec:
  clusterIP: None
  selector: { app.kubernetes.io/name: boxfleet, app.kubernetes.io/component: box }
  ports:
    - { name: http, port: 8082, targetPort: http }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: box
spec:
  serviceName: box
  replicas: 8
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app.kubernetes.io/name: boxfleet, app.kubernetes.io/component: box }
  template:
    metadata:
      labels: { app.kubernetes.io/name: boxfleet, app.kubernetes.io/component: box }
    spec:
      enableServiceLinks: false # a Service named boxfleet would otherwise set BOXFLEET_PORT
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      terminationGracePeriodSeconds: 30 # on SIGTERM a box moves its streams away, for at most 20 s
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/name: boxfleet, app.kubernetes.io/component: box }
      containers:
        - name: box
          image: boxfleet
          args: [box]
          env:
            - { name: BOXFLEET_TRACKER, value: "http://tracker:8080" }
            - { name: BOXFLEET_PORT, value: "8082" }
            - { name: BOXFLEET_SLOTS, value: "4" }
            - { name: BOXFLEET_STORAGE, value: "9GB" } # below the size of the volume
            - { name: BOXFLEET_CACHE_DIR, value: "/data" }
            - name: BOXFLEET_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: BOXFLEET_HOST
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
            - name: BOXFLEET_JOIN_SECRET
              valueFrom:
                secretKeyRef: { name: boxfleet, key: join-secret }
          volumeMounts:
            - { name: data, mountPath: /data }
          ports:
            - { name: http, containerPort: 8082 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          resources:
            requests: { cpu: 50m, memory: 64Mi }
            limits: { cpu: 1, memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 10Gi }
