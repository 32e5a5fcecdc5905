apiVersion: v1
kind: Service
metadata:
  name: tagma-coordinator
spec:
  selector: { app.kubernetes.io/name: tagma, app.kubernetes.io/component: coordinator }
  ports:
    - { name: grpc, port: 7070, targetPort: grpc }
---
# A Job, since a run ends. A pod that fails is replaced, and the new one resumes from the checkpoint.
apiVersion: batch/v1
kind: Job
metadata:
  name: tagma-coordinator
spec:
  backoffLimit: 20
  # Two coordinators must never hold the run folder at once.
  podReplacementPolicy: Failed
  podFailurePolicy:
    rules:
      - action: Ignore
        onPodConditions: [{ type: DisruptionTarget, status: "True" }]
      # A mistake in the job or its files, which another try cannot mend.
      - action: FailJob
        onExitCodes: { operator: In, values: [2] }
  template:
    metadata:
      labels: { app.kubernetes.io/name: tagma, app.kubernetes.io/component: coordinator }
    spec:
      restartPolicy: Never
      # Time to finish a round, hear from the agents and write a checkpoint.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: coordinator
          image: tagma
          args:
            - server
            - data/job.toml
            - --listen=0.0.0.0:7070
            - --identity=identity
            - --out=out
            - --metrics=0.0.0.0:9464
          ports:
            - { name: grpc, containerPort: 7070 }
            - { name: metrics, containerPort: 9464 }
          # The kubelet's gRPC probe has no certificate to show, so it cannot ask the health service.
          readinessProbe:
            httpGet: { port: metrics, path: /healthz }
            periodSeconds: 5
            timeoutSeconds: 5
          # Five minutes, since loading a large checkpoint on a busy node is slow and not a hang.
          livenessProbe:
            httpGet: { port: metrics, path: /healthz }
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 10
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: identity, mountPath: /tagma/identity, readOnly: true }
            - { name: files, mountPath: /tagma/data, subPath: server/data, readOnly: true }
            - { name: files, mountPath: /tagma/out, subPath: server/out }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: identity
          # 288 is mode 0440: the files belong to root, and to the group fsGroup.
          secret: { secretName: tagma-coordinator, defaultMode: 288 }
        - name: files
          persistentVolumeClaim: { claimName: tagma-files }
        - name: scratch
          emptyDir: {}
