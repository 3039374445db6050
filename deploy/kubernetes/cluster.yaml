# A standing cluster for the Dask operator, reachable at tls://sspch-scheduler:8786. See docs/deploy.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: sspch
spec:
  scheduler:
    spec:
      securityContext: &user {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      volumes: &certificates
        - name: tls
          secret: {secretName: sspch-tls, defaultMode: 288}  # 0440
      containers:
        - name: scheduler
          image: &image sspch-dist:0.3.0
          volumeMounts: &mounts
            - {name: tls, mountPath: /tls, readOnly: true}
          args: [dask, scheduler, --protocol, tls, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:8787",
                 --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/scheduler.pem, --tls-key, /tls/scheduler.key]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
    service:
      type: ClusterIP
      selector: {dask.org/cluster-name: sspch, dask.org/component: scheduler}
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
  worker:
    replicas: 4
    spec:
      securityContext: *user
      volumes: *certificates
      containers:
        - name: worker
          image: *image
          volumeMounts: *mounts
          # The operator would set a tcp:// address, but leaves one that is given.
          env: &address
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://sspch-scheduler:8786"}
          envFrom: &credentials
            - secretRef: {name: sspch-s3}
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --protocol, tls, --nthreads, "1", --memory-limit, 2GiB,
                 --no-dashboard, --dashboard-address, "127.0.0.1:0",
                 --tls-ca-file, /tls/ca.pem, --tls-cert, /tls/worker.pem, --tls-key, /tls/worker.key]
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
