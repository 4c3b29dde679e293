# Gateways behind a UDP Service. They carry DCCP in UDP (RFC 6773), need no
# privilege, and pass Pod Security level "restricted".
apiVersion: v1
kind: ConfigMap
metadata:
  name: dccptun
data:
  dccptun.toml: |
    no_tun = true
    udp = 6511
    metrics = 9433
    log_format = "json"
    max_queued_bytes = "256MiB"

    [[forward]]
    from = "dccp:5004"
    to = "udp:media:5004" # replace with your UDP program's Service
    service = "RTPV"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dccptun
spec:
  replicas: 2
  selector:
    matchLabels: {app: dccptun}
  template:
    metadata:
      labels: {app: dccptun}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false # they would be DCCPTUN_* variables
      securityContext:
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: dccptun}
      containers:
        - name: dccptun
          image: localhost/dccptun # replace with where you pushed it
          imagePullPolicy: IfNotPresent
          ports:
            - {name: dccp-udp, containerPort: 6511, protocol: UDP}
            - {name: metrics, containerPort: 9433}
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 6
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            runAsUser: 65534
            runAsGroup: 65534
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/dccptun, readOnly: true}
            - {name: socket, mountPath: /run/dccptun}
      volumes:
        - name: config
          configMap: {name: dccptun}
        - name: socket
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: dccptun
spec:
  type: LoadBalancer
  # Keeps the clients' addresses, which rules and max_per_source go by.
  externalTrafficPolicy: Local
  selector: {app: dccptun}
  ports:
    - {name: dccp-udp, port: 6511, targetPort: dccp-udp, protocol: UDP}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dccptun
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: dccptun}
