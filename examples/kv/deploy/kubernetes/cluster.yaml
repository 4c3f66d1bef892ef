# Three nodes. Put your registry in the image's name, here and in init.yaml, then:
#
#   kubectl create secret generic raft-kv --from-literal=token="$(openssl rand -hex 32)"
#   kubectl apply -f cluster.yaml
#   kubectl create -f init.yaml      # once ever
apiVersion: v1
kind: Service
metadata:
  name: raft-kv-peers
spec:
  clusterIP: None
  # A node is ready only once it has found its peers, so their names must resolve before that.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: raft-kv
  ports:
    - name: http
      port: 7001
---
# For clients. It leads to ready nodes only.
apiVersion: v1
kind: Service
metadata:
  name: raft-kv
spec:
  selector:
    app.kubernetes.io/name: raft-kv
  ports:
    - name: http
      port: 7001
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: raft-kv
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: raft-kv
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: raft-kv
spec:
  serviceName: raft-kv-peers
  replicas: 3
  # The default waits for the first pod to be ready, which it cannot be without a second. Updates
  # still go one pod at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      app.kubernetes.io/name: raft-kv
  template:
    metadata:
      labels:
        app.kubernetes.io/name: raft-kv
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: raft-kv
      containers:
        - name: raft-kv
          image: raft-kv:0.1.0
          # The pod raft-kv-0 is node 1.
          command:
            - sh
            - -c
            - exec raft-kv serve --id "$((${POD_NAME##*-} + 1))"
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            - name: NAMESPACE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.namespace
            - name: DOMAIN
              value: raft-kv-peers.$(NAMESPACE).svc
            - name: RAFT_KV_LISTEN
              value: 0.0.0.0:7001
            # A pod keeps its name when its IP address changes, so it needs no --may-move.
            - name: RAFT_KV_ADVERTISE
              value: $(POD_NAME).$(DOMAIN):7001
            - name: RAFT_KV_JOIN
              value: raft-kv-0.$(DOMAIN):7001,raft-kv-1.$(DOMAIN):7001,raft-kv-2.$(DOMAIN):7001
            - name: RAFT_KV_DATA_DIR
              value: /var/lib/raft-kv
            - name: RAFT_KV_TOKEN_FILE
              value: /etc/raft-kv/token
            # For the commands that you run with kubectl exec.
            - name: RAFT_KV_CLUSTER
              value: $(RAFT_KV_JOIN)
            - name: RAFTCTL_CLUSTER
              value: $(RAFT_KV_JOIN)
            - name: RAFTCTL_TOKEN_FILE
              value: $(RAFT_KV_TOKEN_FILE)
          ports:
            - name: http
              containerPort: 7001
          # A node answers nothing until it has restored its snapshot.
          startupProbe:
            httpGet:
              path: /raft/v1/live
              port: http
            periodSeconds: 2
            failureThreshold: 900
          livenessProbe:
            httpGet:
              path: /raft/v1/live
              port: http
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /raft/v1/health
              port: http
            periodSeconds: 2
            timeoutSeconds: 2
          # There is no CPU limit, since throttling delays heartbeats.
          resources:
            requests:
              cpu: "1"
              memory: 1Gi
            limits:
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /var/lib/raft-kv
            # Without subPath, so that a new token reaches the running node.
            - name: token
              mountPath: /etc/raft-kv
              readOnly: true
      volumes:
        - name: token
          secret:
            secretName: raft-kv
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
