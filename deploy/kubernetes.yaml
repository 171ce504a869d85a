# Runs one replica of Keyward with a SQLite store.
# docs/containers.md explains how to deploy it, and what to change for more replicas.
apiVersion: v1
kind: ConfigMap
metadata: {name: keyward}
data:
  keyward.yaml: |
    listen: 0.0.0.0:8080
    public_url: https://proxy.example.com
    admin: {listen: 0.0.0.0:9090}
    store: /var/lib/keyward/keyward.db
    reload: {watch: true}
    routes:
      extapi:
        path: /extapi
        upstream: https://api.example.com/v1
        credential: {basic: {username: svc, password: {file: password}}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: keyward}
spec:
  serviceName: keyward
  selector: {matchLabels: {app: keyward}}
  template:
    metadata: {labels: {app: keyward}}
    spec:
      # This period covers the 10 s preStop sleep, plus up to 30 s for open requests to finish.
      terminationGracePeriodSeconds: 45
      # To log in to a vault with vault.kubernetes, change this to true and set serviceAccountName.
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: keyward
          image: registry.example.com/keyward:0.1.0
          ports: [{name: http, containerPort: 8080}, {name: admin, containerPort: 9090}]
          startupProbe: {httpGet: {path: /healthz, port: admin}, periodSeconds: 1, failureThreshold: 40}
          livenessProbe: {httpGet: {path: /healthz, port: admin}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: admin}, periodSeconds: 5}
          # Keyward keeps serving during this sleep, while load balancers stop sending it traffic.
          lifecycle: {preStop: {sleep: {seconds: 10}}}
          resources: {requests: {cpu: 100m, memory: 128Mi}, limits: {memory: 1Gi}}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/keyward, readOnly: true}
            - {name: state, mountPath: /var/lib/keyward}
      volumes:
        - name: config
          projected: {sources: [{configMap: {name: keyward}}, {secret: {name: keyward}}]}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
---
apiVersion: v1
kind: Service
metadata: {name: keyward}
spec:
  selector: {app: keyward}
  ports: [{name: http, port: 80, targetPort: http}]
