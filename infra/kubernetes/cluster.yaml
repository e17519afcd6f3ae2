# A Flink session cluster for sketchfit, and Beam's job server. See docs/guides/deploying.md.
apiVersion: flink.apache.org/v1beta1
kind: FlinkDeployment
metadata:
  name: sketchfit
spec:
  image: flink:1.20.3-java17
  flinkVersion: v1_20
  serviceAccount: flink
  flinkConfiguration:
    taskmanager.numberOfTaskSlots: "2"
    taskmanager.memory.managed.fraction: "0.2"
    taskmanager.memory.task.off-heap.size: 512m
    taskmanager.memory.jvm-metaspace.size: 512m
    state.backend.type: rocksdb  # closed windows wait on disk
    execution.checkpointing.incremental: "true"
    execution.checkpointing.dir: file:///shared/checkpoints
    execution.checkpointing.savepoint-dir: file:///shared/savepoints
    restart-strategy.type: exponential-delay
    restart-strategy.exponential-delay.backoff-multiplier: "2"
    restart-strategy.exponential-delay.max-backoff: 5 min
    restart-strategy.exponential-delay.attempts-before-reset-backoff: "12"
    metrics.reporter.prom.factory.class: org.apache.flink.metrics.prometheus.PrometheusReporterFactory
    high-availability.type: kubernetes
    high-availability.storageDir: file:///shared/jobs
  podTemplate:
    metadata:
      labels:
        app.kubernetes.io/name: sketchfit
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9249"}
    spec:
      securityContext:
        runAsUser: 9999  # flink
        runAsGroup: 9999
        fsGroup: 9999
      containers:
        - name: flink-main-container
          volumeMounts:
            - {name: shared, mountPath: /shared}
      volumes:
        - name: shared
          persistentVolumeClaim: {claimName: sketchfit}
        - name: kafka
          secret: {secretName: sketchfit-kafka}
  jobManager:
    resource: {cpu: 1, memory: 2g}
  taskManager:
    resource: {cpu: 1, memory: 4g}
    podTemplate:
      spec:
        containers:
          # The operator merges lists by position, so Flink's own container keeps its place.
          - name: flink-main-container
          - name: worker
            image: sketchfit  # replace with your image's full name
            args: [--worker_pool]
            workingDir: /tmp
            env:
              - {name: HOME, value: /tmp}
            readinessProbe:
              tcpSocket: {port: 50000}
            resources:
              requests: {cpu: "2", memory: 2Gi}
            volumeMounts:
              - {name: shared, mountPath: /shared}
              - {name: kafka, mountPath: /secrets, readOnly: true}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: sketchfit
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sketchfit-jobserver
spec:
  selector:
    matchLabels: &jobserver
      app.kubernetes.io/name: sketchfit
      app.kubernetes.io/component: jobserver
  template:
    metadata:
      labels: *jobserver
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsUser: 9999, runAsGroup: 9999, fsGroup: 9999}
      containers:
        - name: jobserver
          image: apache/beam_flink1.20_job_server:2.77.0
          args:
            - --flink-master=sketchfit-rest:8081
            - --job-host=sketchfit-jobserver
            - --expansion-port=-1  # it would bind to the Service's address, which is not the pod's
            - --artifacts-dir=/shared/artifacts
          readinessProbe:
            tcpSocket: {port: 8099}
          resources:
            requests: {cpu: 250m, memory: 2Gi}
          volumeMounts:
            - {name: shared, mountPath: /shared}
      volumes:
        - name: shared
          persistentVolumeClaim: {claimName: sketchfit}
---
apiVersion: v1
kind: Service
metadata:
  name: sketchfit-jobserver
spec:
  selector:
    app.kubernetes.io/name: sketchfit
    app.kubernetes.io/component: jobserver
  ports:
    - {name: jobs, port: 8099}
    - {name: artifacts, port: 8098}
---
# Flink, the job server and the workers run the code of whoever connects.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sketchfit
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: sketchfit}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: sketchfit}
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: flink-kubernetes-operator}
      ports:
        - port: 8081
    - from:
        - namespaceSelector: {}
          podSelector:
            matchLabels: {app.kubernetes.io/name: prometheus}
      ports:
        - port: 9249
        - port: 9464
