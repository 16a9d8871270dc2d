# Prometheus alert rules. They expect job names that start with hvdf, as in prometheus.yml.
# docs/runbooks.md says what to do about lag, a stalled channel and dead letters.
groups:
  - name: hvdf
    rules:
      - alert: HvdfRecordsLost
        expr: increase(hvdf_writer_records_lost_total[1h]) > 0 or hvdf_health_check_up{check="retention"} == 0
        labels: {severity: critical}
        annotations:
          summary: Kafka removed records before they were stored.
          description: The channel's state names the offsets. Raise kafka.retention, or add writers.

      - alert: HvdfProcessDown
        expr: up{job=~"hvdf.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: HvdfNoWriter
        expr: absent(hvdf_writer_samples_stored_total)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No writer runs. Samples wait in Kafka until its retention removes them.

      - alert: HvdfDependencyDown
        expr: hvdf_health_check_up{check=~"database|kafka"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach its {{ $labels.check }}."
          description: Its /healthcheck has the cause.

      - alert: HvdfChannelStalled
        expr: hvdf_writer_stalled_channels > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot store the records of {{ $value }} channels."
          description: Its /healthcheck names them.

      - alert: HvdfWriterBehind
        expr: hvdf_writer_lag_seconds > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanizeDuration }} behind."
          description: Add writers to the pool, up to one for each partition, or give MongoDB more CPU or disk.

      - alert: HvdfDeadLetters
        expr: sum(increase(hvdf_writer_dead_letters_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Samples have become dead letters.
          description: The console shows their channels and reasons. Fix the cause, then replay them.

      - alert: HvdfRequestsFailing
        expr: >-
          sum by (job) (rate(hvdf_http_requests_total{status=~"429|5..", route!~"/healthcheck|/ready"}[5m]))
          / sum by (job) (rate(hvdf_http_requests_total{route!~"/healthcheck|/ready|/ping|/metrics"}[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.job }} fails or refuses {{ $value | humanizePercentage }} of its requests."

      - alert: HvdfTaskFailing
        expr: sum(increase(hvdf_writer_task_runs_total{result="failed"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A channel's task keeps failing, so indexes may be missing or old slices pile up.

      - alert: HvdfListenerCallsFailed
        expr: max(hvdf_writer_kept_calls{state="failed"}) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} listener calls have failed too often, and wait for an operator."
          description: POST /tasks/failed-calls on a writer's admin port lists them, and /tasks/replay-calls tries again.
