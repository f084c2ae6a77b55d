# Solves jobs. Its threads and its memory budget follow the container's limits.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: isodose-worker
spec:
  replicas: 2
  selector:
    matchLabels: {app: isodose, role: worker}
  template:
    metadata:
      labels: {app: isodose, role: worker}
    spec:
      automountServiceAccountToken: false
      # Otherwise the service would appear in variables that start with ISODOSE_.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 20
      securityContext: {runAsNonRoot: true, fsGroup: 10001, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: isodose
          image: isodose
          args: [worker]
          envFrom: [{secretRef: {name: isodose}}]
          ports: [{name: http, containerPort: 8080}]
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5, initialDelaySeconds: 30}
          # A job that is about to end need not start again elsewhere.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
          resources:
            requests: {cpu: "8", memory: 16Gi}
            limits: {cpu: "8", memory: 16Gi}
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          volumeMounts: [{name: scratch, mountPath: /data}, {name: tmp, mountPath: /tmp}]
      volumes: [{name: scratch, emptyDir: {}}, {name: tmp, emptyDir: {}}]
