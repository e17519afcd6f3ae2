# Submits one job to the cluster of cluster.yaml, and ends.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sketchfit-job
data:
  job.toml: |
    input = "kafka://kafka:9092/flights"
    output = "/shared/output"
    kafka_config = "/secrets/kafka.properties"
    label = "late"
    features = ["dep_delay", "distance", "air_time", "dep_hour"]
    time_field = "ts"
    window = "1d"
    precise = true
---
apiVersion: batch/v1
kind: Job
metadata:
  name: sketchfit-submit
spec:
  backoffLimit: 0  # a second try could start a second job on the same output
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sketchfit
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: {runAsUser: 9999, runAsGroup: 9999, fsGroup: 9999}
      containers:
        - name: submit
          image: sketchfit  # replace with your image's full name
          command:
            - sketchfit
            - --config=/config/job.toml
            - --runner=PortableRunner
            - --job_endpoint=sketchfit-jobserver:8099
            - --environment_type=EXTERNAL
            - --environment_config=localhost:50000
            - --sdk_location=container
            - --parallelism=2
            - --no_wait_until_finish
          env:
            - {name: HOME, value: /tmp}
          volumeMounts:
            - {name: config, mountPath: /config}
            - {name: shared, mountPath: /shared}
            - {name: kafka, mountPath: /secrets, readOnly: true}
      volumes:
        - name: config
          configMap: {name: sketchfit-job}
        - name: shared
          persistentVolumeClaim: {claimName: sketchfit}
        - name: kafka  # --overwrite looks at the topic before it deletes anything
          secret: {secretName: sketchfit-kafka}
