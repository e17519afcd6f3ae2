# A stream in one pod, without Flink. It needs neither of the other files. See docs/guides/deploying.md.
apiVersion: apps/v1
kind: StatefulSet  # never two pods at once on one output
metadata:
  name: sketchfit-stream
spec:
  serviceName: sketchfit-stream
  selector:
    matchLabels: &stream
      app.kubernetes.io/name: sketchfit
      app.kubernetes.io/component: stream
  template:
    metadata:
      labels: *stream
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "9464"}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsUser: 9999, runAsGroup: 9999, fsGroup: 9999}
      terminationGracePeriodSeconds: 120
      containers:
        - name: stream
          image: sketchfit  # replace with your image's full name
          command:
            - sketchfit
            - --input=kafka://kafka:9092/flights
            - --output=/data/output
            - --kafka_config=/secrets/kafka.properties
            - --label=late
            - --features=dep_delay,distance,air_time,dep_hour
            - --time_field=ts
            - --window=1d
            - --precise
            - --metrics_port=0.0.0.0:9464
            - --log_format=json
          env:
            - {name: HOME, value: /tmp}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /livez, port: metrics}
            failureThreshold: 30
          # A restart mends a run that hangs, but not a broker that is away.
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: kafka, mountPath: /secrets, readOnly: true}
      volumes:
        - name: kafka
          secret: {secretName: sketchfit-kafka}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 20Gi}
