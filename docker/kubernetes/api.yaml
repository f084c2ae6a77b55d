# Takes requests and solves nothing. Its memory limit is the workers', because it refuses jobs that exceed its own.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: isodose-api
spec:
  replicas: 2
  selector:
    matchLabels: {app: isodose, role: api}
  template:
    metadata:
      labels: {app: isodose, role: api}
    spec:
      automountServiceAccountToken: false
      # Otherwise the service would appear in variables that start with ISODOSE_.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: isodose
          image: isodose
          args: [serve, --workers=0, --cache-mb=1024]
          envFrom: [{secretRef: {name: isodose}}]
          ports: [{name: http, containerPort: 8080}]
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, initialDelaySeconds: 30}
          # Requests still come for a moment after a pod is told to stop.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 16Gi}
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: scratch, mountPath: /data}, {name: tmp, mountPath: /tmp}]
      volumes: [{name: scratch, emptyDir: {}}, {name: tmp, emptyDir: {}}]
---
apiVersion: v1
kind: Service
metadata:
  name: isodose
spec:
  selector: {app: isodose, role: api}
  ports: [{name: http, port: 80, targetPort: http}]
