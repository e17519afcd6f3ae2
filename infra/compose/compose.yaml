# A Flink cluster for sketchfit on one machine. See docs/guides/deploying.md.
name: sketchfit

x-sketchfit: &sketchfit
  image: sketchfit
  pull_policy: never
  volumes:
    - ${OUTPUT:-../../output}:/output

x-flink: &flink
  image: flink:1.20.3-java17
  restart: unless-stopped
  environment:
    FLINK_PROPERTIES: |
      jobmanager.rpc.address: jobmanager
      jobmanager.memory.process.size: 2g
      taskmanager.numberOfTaskSlots: 2
      taskmanager.memory.process.size: 4g
      taskmanager.memory.managed.fraction: 0.2
      taskmanager.memory.task.off-heap.size: 512m
      taskmanager.memory.jvm-metaspace.size: 512m
      state.backend.type: rocksdb
      execution.checkpointing.incremental: true
      execution.checkpointing.dir: file:///state/checkpoints
      execution.checkpointing.savepoint-dir: file:///state/savepoints
      restart-strategy.type: exponential-delay
      restart-strategy.exponential-delay.backoff-multiplier: 2
      restart-strategy.exponential-delay.max-backoff: 5 min
      restart-strategy.exponential-delay.attempts-before-reset-backoff: 12
      metrics.reporter.prom.factory.class: org.apache.flink.metrics.prometheus.PrometheusReporterFactory
  volumes:
    - state:/state

services:
  # A new volume belongs to root, and Flink does not run as root.
  state:
    <<: *flink
    restart: "no"
    entrypoint: [chown, "flink:flink", /state]

  jobmanager:
    <<: *flink
    command: jobmanager
    ports:
      - 127.0.0.1:8081:8081
    healthcheck:
      test: [CMD, bash, -c, ": </dev/tcp/localhost/8081"]
      interval: 5s
      retries: 24
    depends_on:
      state:
        condition: service_completed_successfully

  # A task manager and its Python processes find each other at localhost.
  taskmanager:
    <<: *flink
    command: taskmanager
    network_mode: service:worker
    depends_on:
      jobmanager:
        condition: service_healthy

  worker:
    <<: *sketchfit
    command: --worker_pool
    restart: unless-stopped
    secrets: [kafka]

  jobserver:
    image: apache/beam_flink1.20_job_server:2.77.0
    restart: unless-stopped
    command: [--flink-master=jobmanager:8081, --job-host=jobserver, --expansion-port=-1, --artifacts-dir=/state/artifacts]
    volumes:
      - state:/state

  submit:
    <<: *sketchfit
    profiles: [commands]
    entrypoint:
      - sketchfit
      - --config=/job.toml
      - --runner=PortableRunner
      - --job_endpoint=jobserver:8099
      - --environment_type=EXTERNAL
      - --environment_config=localhost:50000
      - --sdk_location=container
      - --parallelism=2
      - --no_wait_until_finish
    configs:
      - source: job
        target: /job.toml
    secrets: [kafka]  # --overwrite looks at the topic before it deletes anything

  # The same job without Flink: docker compose --profile stream up --detach stream
  stream:
    <<: *sketchfit
    profiles: [stream]
    restart: on-failure:10
    entrypoint: [sketchfit, --config=/job.toml, "--metrics_port=0.0.0.0:9464", --log_format=json]
    stop_grace_period: 2m
    ports:
      - 127.0.0.1:9464:9464
    healthcheck:
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9464/healthz')"]
      start_period: 1m
    configs:
      - source: job
        target: /job.toml
    secrets: [kafka]

  sketchfit:
    <<: *sketchfit
    profiles: [commands]
    entrypoint: [sketchfit]
    secrets: [kafka]

  # A broker to try it with. Its messages go with its container.
  kafka:
    image: apache/kafka:4.1.2
    profiles: [demo]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_LOG_RETENTION_MS: -1

configs:
  job:
    file: ${JOB:-./job.toml}

secrets:
  kafka:
    file: ${KAFKA_CONFIG:-./kafka.properties}

volumes:
  state:
