# Founds the cluster. Keep it out of what is applied again and again: if every volume is lost, the
# nodes should wait for a restore, and not become an empty cluster.
apiVersion: batch/v1
kind: Job
metadata:
  name: raft-kv-init
spec:
  activeDeadlineSeconds: 1800
  ttlSecondsAfterFinished: 3600
  template:
    spec:
      restartPolicy: OnFailure
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: init
          image: raft-kv:0.1.0
          # It fails until all three nodes answer. A try whose answer was lost may have succeeded.
          command:
            - sh
            - -c
            - |
              until said=$(raftctl init 2>&1); do
                case $said in *"already belongs"*) break ;; esac
                echo "$said"
                sleep 2
              done
              echo "$said"
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: RAFTCTL_CLUSTER
              value: raft-kv-0.raft-kv-peers.$(NAMESPACE).svc:7001
            - name: RAFTCTL_TOKEN_FILE
              value: /etc/raft-kv/token
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: token
              mountPath: /etc/raft-kv
              readOnly: true
      volumes:
        - name: token
          secret:
            secretName: raft-kv
