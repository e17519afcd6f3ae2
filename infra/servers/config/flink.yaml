jobmanager.rpc.address: 127.0.0.1
jobmanager.rpc.port: 16123
jobmanager.bind-host: 127.0.0.1
rest.address: 127.0.0.1
rest.bind-address: 127.0.0.1
rest.port: 18081
taskmanager.host: 127.0.0.1
taskmanager.bind-host: 127.0.0.1
taskmanager.numberOfTaskSlots: 2

# Flink's start scripts would work these out, and they are not among Maven's jars.
taskmanager.cpu.cores: 2
taskmanager.memory.framework.heap.size: 128m
taskmanager.memory.framework.off-heap.size: 128m
taskmanager.memory.task.heap.size: 1920m
taskmanager.memory.task.off-heap.size: 512m
taskmanager.memory.managed.size: 512m
taskmanager.memory.network.min: 128m
taskmanager.memory.network.max: 128m
taskmanager.memory.jvm-metaspace.size: 512m
taskmanager.memory.jvm-overhead.min: 256m
taskmanager.memory.jvm-overhead.max: 256m

# Here Beam is on Flink's own class path. If each job loaded it again, the second would fail on an IllegalAccessError.
classloader.resolve-order: parent-first

# A killed task manager refuses two heartbeats and is given up; a merely busy one has a minute.
heartbeat.interval: 1s
heartbeat.timeout: 60s

# Closed windows wait on disk, and a checkpoint stores only what has changed.
state.backend.type: rocksdb
execution.checkpointing.incremental: true

# By Flink's default a job that checkpoints restarts for ever.
restart-strategy.type: exponential-delay
restart-strategy.exponential-delay.backoff-multiplier: 2
restart-strategy.exponential-delay.max-backoff: 5 min
restart-strategy.exponential-delay.attempts-before-reset-backoff: 12

execution.checkpointing.dir: file://$home/jobmanager/checkpoints
execution.checkpointing.savepoint-dir: file://$home/jobmanager/savepoints
io.tmp.dirs: $folder/tmp
