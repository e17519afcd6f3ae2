# Example alerts. docs/guides/operating.md has the remedy for each. They take the scrape job to be named sketchfit.
groups:
  - name: sketchfit
    rules:
      - alert: SketchfitDown
        expr: up{job="sketchfit"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The run has ended, or cannot be reached.
      - alert: SketchfitSourceAway
        expr: sketchfit_source_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Kafka or Pub/Sub does not answer.
      - alert: SketchfitStalled
        expr: sketchfit_stalled_seconds > 300
        labels: {severity: critical}
        annotations:
          summary: The source answers, but some of its messages have not come for five minutes.
      - alert: SketchfitNotSaving
        expr: sketchfit_checkpoint_age_seconds > 300
        labels: {severity: critical}
        annotations:
          summary: The state has not been saved for five minutes.
      - alert: SketchfitRejecting
        expr: rate(sketchfit_events_rejected_total[10m]) > 0.01 * rate(sketchfit_events_read_total[10m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: More than 1% of the events are rejected.
      - alert: SketchfitFallingBehind
        expr: sketchfit_lag_messages > 100000 and deriv(sketchfit_lag_messages[15m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The backlog in Kafka is large, and grows.
      - alert: SketchfitWatermarkLate
        expr: sketchfit_watermark_lag_seconds > 3600 and rate(sketchfit_events_read_total[15m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Events come, but windows close over an hour late.
      - alert: SketchfitGap
        expr: sketchfit_input_gaps_total > 0 unless sketchfit_input_gaps_total == sketchfit_input_gaps_total offset 1h
        labels: {severity: warning}
        annotations:
          summary: The run has gone on without some events.
      - alert: SketchfitModelUseless
        expr: sketchfit_next_loss{model="fitted"} >= ignoring(model) sketchfit_next_loss{model="constant"}
        labels: {severity: warning}
        annotations:
          summary: A model predicted the next window no better than a constant.
      - alert: SketchfitDiskFilling
        expr: predict_linear(sketchfit_disk_free_bytes[6h], 3 * 86400) < 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The output's disk will be full within three days.
      - alert: SketchfitFlinkRestarting
        expr: increase(flink_jobmanager_job_numRestarts[15m]) >= 3
        labels: {severity: critical}
        annotations:
          summary: The Flink job keeps failing, and will soon be given up.
