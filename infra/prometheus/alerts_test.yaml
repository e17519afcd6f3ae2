# For `promtool test rules`. Each alert has a moment at which it is quiet, and one at which it fires.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="sketchfit"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: SketchfitDown, eval_time: 12m}
      - alertname: SketchfitDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sketchfit, severity: critical}
            exp_annotations:
              summary: The run has ended, or cannot be reached.
  - interval: 1m
    input_series:
      - {series: 'sketchfit_source_up{job="sketchfit"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: SketchfitSourceAway, eval_time: 12m}
      - alertname: SketchfitSourceAway
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: sketchfit, severity: critical}
            exp_annotations:
              summary: Kafka or Pub/Sub does not answer.
  - interval: 1m
    input_series:
      - {series: 'sketchfit_stalled_seconds{job="sketchfit"}', values: 0+60x10}
    alert_rule_test:
      - {alertname: SketchfitStalled, eval_time: 4m}
      - alertname: SketchfitStalled
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: sketchfit, severity: critical}
            exp_annotations:
              summary: The source answers, but some of its messages have not come for five minutes.
  - interval: 1m
    input_series:
      - {series: 'sketchfit_checkpoint_age_seconds{job="sketchfit"}', values: 0+60x10}
    alert_rule_test:
      - {alertname: SketchfitNotSaving, eval_time: 4m}
      - alertname: SketchfitNotSaving
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: sketchfit, severity: critical}
            exp_annotations:
              summary: The state has not been saved for five minutes.
  - interval: 1m
    input_series:
      - {series: 'sketchfit_events_read_total{job="sketchfit"}', values: 0+1000x40}
      - {series: 'sketchfit_events_rejected_total{job="sketchfit"}', values: 0+1x19 20+1000x20}
    alert_rule_test:
      - {alertname: SketchfitRejecting, eval_time: 19m}
      - alertname: SketchfitRejecting
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: sketchfit, severity: warning}
            exp_annotations:
              summary: More than 1% of the events are rejected.
  - interval: 1m
    input_series:
      - {series: 'sketchfit_lag_messages{job="sketchfit"}', values: 900000-10000x29 600000+50000x40}
    alert_rule_test:
      - {alertname: SketchfitFallingBehind, eval_time: 29m}
      - alertname: SketchfitFallingBehind
        eval_time: 60m
        exp_alerts:
          - exp_labels: {job: sketchfit, severity: warning}
            exp_annotations:
              summary: The backlog in Kafka is large, and grows.
  - interval: 1m
    input_series:
      - {series: 'sketchfit_watermark_lag_seconds{job="sketchfit"}', values: 7200+60x60}
      - {series: 'sketchfit_events_read_total{job="sketchfit"}', values: 0x29 0+10x30}
    alert_rule_test:
      - {alertname: SketchfitWatermarkLate, eval_time: 29m}
      - alertname: SketchfitWatermarkLate
        eval_time: 55m
        exp_alerts:
          - exp_labels: {job: sketchfit, severity: warning}
            exp_annotations:
              summary: Events come, but windows close over an hour late.
  - interval: 1m
    input_series:
      - {series: 'sketchfit_input_gaps_total{job="sketchfit"}', values: 1x90}
    alert_rule_test:
      - {alertname: SketchfitGap, eval_time: 70m}
      - alertname: SketchfitGap
        eval_time: 1m
        exp_alerts:
          - exp_labels: {job: sketchfit, severity: warning}
            exp_annotations:
              summary: The run has gone on without some events.
  - interval: 1m
    input_series:
      - {series: 'sketchfit_disk_free_bytes{job="sketchfit"}', values: 1000000x59 1000000-5000x90}
    alert_rule_test:
      - {alertname: SketchfitDiskFilling, eval_time: 59m}
      - alertname: SketchfitDiskFilling
        eval_time: 140m
        exp_alerts:
          - exp_labels: {job: sketchfit, severity: warning}
            exp_annotations:
              summary: The output's disk will be full within three days.
  - interval: 1m
    input_series:
      - {series: 'flink_jobmanager_job_numRestarts{job="flink"}', values: 1x19 2+1x10}
    alert_rule_test:
      - {alertname: SketchfitFlinkRestarting, eval_time: 19m}
      - alertname: SketchfitFlinkRestarting
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: flink, severity: critical}
            exp_annotations:
              summary: The Flink job keeps failing, and will soon be given up.
  - interval: 1m
    input_series:
      - {series: 'sketchfit_next_loss{job="sketchfit", key="north", model="fitted"}', values: 0.3x9 0.8x9}
      - {series: 'sketchfit_next_loss{job="sketchfit", key="north", model="constant"}', values: 0.6x19}
    alert_rule_test:
      - {alertname: SketchfitModelUseless, eval_time: 9m}
      - alertname: SketchfitModelUseless
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: sketchfit, key: north, severity: warning}
            exp_annotations:
              summary: A model predicted the next window no better than a constant.
