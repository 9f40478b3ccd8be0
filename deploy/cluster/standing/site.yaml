apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: subpert-site
spec:
  replicas: 1  # a second would have a ledger of its own, and miss differences between jobs
  serviceName: subpert-site
  # By default, a pod that never gets ready would also block the update that mends it.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: subpert-site}
  template:
    metadata:
      labels: {app.kubernetes.io/name: subpert-site}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10000
        runAsGroup: 10000
        fsGroup: 10000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      initContainers:
      # A Secret's file belongs to root, so it cannot be both private and readable by the site.
      - name: key
        image: subpert-cluster
        command:
        - python
        - -c
        - import os, shutil; os.umask(0o077); shutil.copyfile("/secret/site.key", "/key/site.key")
        resources:
          requests: {cpu: 25m, memory: 16Mi}
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
        volumeMounts:
        - {name: secret, mountPath: /secret, readOnly: true}
        - {name: key, mountPath: /key}
      containers:
      - name: subpert
        image: subpert-cluster
        args: [serve, /site/site.toml, --listen, "0.0.0.0:7700", --health, "0.0.0.0:7701"]
        ports:
        - {name: site, containerPort: 7700}
        - {name: health, containerPort: 7701}
        readinessProbe:
          httpGet: {path: /ready, port: health}
          periodSeconds: 5
          timeoutSeconds: 5
        livenessProbe:
          httpGet: {path: /live, port: health}
          periodSeconds: 30
          timeoutSeconds: 10
          failureThreshold: 5
        resources:
          requests: {cpu: 25m, memory: 128Mi}
        terminationMessagePolicy: FallbackToLogsOnError
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
        volumeMounts:
        - {name: site, mountPath: /site, readOnly: true}
        - {name: key, mountPath: /key, readOnly: true}
        - {name: data, mountPath: /data, readOnly: true}
        - {name: ledger, mountPath: /ledger}
        - {name: tmp, mountPath: /tmp}
      volumes:
      - {name: site, configMap: {name: subpert-site}}
      - {name: secret, secret: {secretName: subpert-site}}
      - {name: key, emptyDir: {medium: Memory}}
      - {name: data, persistentVolumeClaim: {claimName: subpert-data, readOnly: true}}
      # In memory, so that a job's copy of the rows reaches no disk.
      - {name: tmp, emptyDir: {medium: Memory}}
  # Kubernetes keeps this claim when the site is deleted.
  volumeClaimTemplates:
  - metadata:
      name: ledger
    spec:
      accessModes: [ReadWriteOnce]
      resources:
        requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: subpert-site
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: subpert-site}
  ports:
  - {name: site, port: 7700}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: subpert-site
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: subpert-site}
  policyTypes: [Ingress, Egress]
  ingress:
  - ports:
    - {port: 7700}
  egress:
  - ports:
    - {port: 53, protocol: UDP}
    - {port: 53, protocol: TCP}
    - {port: 7700}
    # Add any other port in the network file, such as the relay's, and that of a proxy.
