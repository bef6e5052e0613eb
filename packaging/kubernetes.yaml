# A source, and a mirror on every node. This is checked against the Kubernetes schema, and has not
# run on a cluster. docs/deploying.md explains roles and releases.
#
# 1. Build the Dockerfile, push the image, and put its name in both `image` lines.
# 2. Put the output of `potluck secret` in the Secret.
# 3. On each node: install -d -o 65532 -g 65532 /srv/site
#
# Pods that serve the files mount /srv/site read-only, and read its `current`. To publish, have your
# build write to the claim `build-potluck-source-0`, and run:
#
#   kubectl exec potluck-source-0 -- /potluck publish /data v1 --from /build --nodes N

apiVersion: v1
kind: Secret
metadata:
  name: potluck
stringData:
  secret: replace-this
---
# Its name has the address of every pod. A pod is ready only once it is in sync, so it has to be
# listed before that.
apiVersion: v1
kind: Service
metadata:
  name: potluck
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: potluck}
  ports:
    - {name: control, port: 7400, protocol: UDP}
    - {name: data, port: 7401, protocol: UDP}
    - {name: http, port: 8400, protocol: TCP}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: potluck-mirror
spec:
  selector:
    matchLabels: {app: potluck, role: mirror}
  template:
    metadata:
      labels: {app: potluck, role: mirror}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: potluck
          image: potluck
          args: [run, /data, --role, mirror, --peer, potluck, --http, "0.0.0.0:8400"]
          env:
            - name: POTLUCK_SECRET
              valueFrom:
                secretKeyRef: {name: potluck, key: secret}
            - name: POTLUCK_NAME
              valueFrom:
                fieldRef: {fieldPath: spec.nodeName}
          ports:
            - {name: control, containerPort: 7400, protocol: UDP}
            - {name: data, containerPort: 7401, protocol: UDP}
            - {name: http, containerPort: 8400, protocol: TCP}
          readinessProbe:
            httpGet: {path: /healthz, port: http}
          # /healthz fails during any transfer, which is no reason for a restart.
          livenessProbe:
            httpGet: {path: /status.json, port: http}
            timeoutSeconds: 10
            periodSeconds: 30
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: site, mountPath: /data}
      volumes:
        - name: site
          hostPath: {path: /srv/site, type: Directory}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: potluck-source
spec:
  serviceName: potluck
  selector:
    matchLabels: {app: potluck, role: source}
  template:
    metadata:
      labels: {app: potluck, role: source}
    spec:
      automountServiceAccountToken: false
      # Without the policy, each start would change the modes of all files.
      securityContext: {fsGroup: 65532, fsGroupChangePolicy: OnRootMismatch}
      containers:
        - name: potluck
          image: potluck
          args: [run, /data, --role, source, --peer, potluck, --http, "0.0.0.0:8400"]
          env:
            - name: POTLUCK_SECRET
              valueFrom:
                secretKeyRef: {name: potluck, key: secret}
          readinessProbe:
            httpGet: {path: /healthz, port: 8400}
          livenessProbe:
            httpGet: {path: /status.json, port: 8400}
            timeoutSeconds: 10
            periodSeconds: 30
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            # The top of a volume has a lost+found that cannot be read.
            - {name: site, mountPath: /data, subPath: site}
            - {name: build, mountPath: /build, subPath: build, readOnly: true}
  volumeClaimTemplates:
    - metadata: {name: site}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
    - metadata: {name: build}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
