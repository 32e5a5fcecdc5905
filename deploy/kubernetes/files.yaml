# The volume has NAME/data and NAME/out for each party, and a party's pod mounts only those two.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: tagma-files
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: { storage: 10Gi }
---
# For copying data in and results out. It sees every party's files, so delete it between the two.
apiVersion: v1
kind: Pod
metadata:
  name: tagma-files
  labels: { app.kubernetes.io/name: tagma, app.kubernetes.io/component: files }
spec:
  restartPolicy: Never
  terminationGracePeriodSeconds: 1
  automountServiceAccountToken: false
  securityContext:
    runAsNonRoot: true
    runAsUser: 10001
    runAsGroup: 10001
    fsGroup: 10001
    fsGroupChangePolicy: OnRootMismatch
    seccompProfile: { type: RuntimeDefault }
  containers:
    - name: files
      image: busybox:1.36
      command: [sleep, "86400"]
      workingDir: /files
      resources:
        requests: { cpu: 50m, memory: 64Mi }
        limits: { memory: 256Mi }
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: { drop: [ALL] }
      volumeMounts:
        - { name: files, mountPath: /files }
  volumes:
    - name: files
      persistentVolumeClaim: { claimName: tagma-files }
