# docs/runbook.md gives each severity's response time, and each alert's first step.
#
# A counter is one node's own, so counters are summed. A gauge from the database is the same on
# every node, so one is taken. Either way, an alert fires once for the whole hub.

groups:
  - name: fieldpass-service
    rules:
      - alert: FieldpassDown
        expr: absent(up{job="fieldpass"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No node of the hub answers.

      - alert: FieldpassDatabaseDown
        expr: max(fieldpass_database_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No node can reach the database.

      - alert: FieldpassNodeDown
        expr: (up{job="fieldpass"} == 0 or fieldpass_database_up == 0) and on () max(fieldpass_database_up) == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is down or has no database. Other nodes are serving."

      # The 5xx answers that are not shedding. Probes and scrapes would dilute a small hub's share.
      - alert: FieldpassServerErrors
        expr: |
          sum(increase(fieldpass_http_refusals_total{code=~"internal_error|unavailable"}[5m])) > 5
          > 0.02 * (sum(increase(fieldpass_http_requests_total{route!~"/healthz|/readyz|/metrics"}[5m])) or vector(0))
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The hub is failing over 2% of requests.

      # A few minutes of it at shift change is the hub working as it should.
      - alert: FieldpassShedding
        expr: sum(increase(fieldpass_http_refusals_total{code="overloaded"}[2m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The hub has been turning work away for 15 minutes.

      # Each node has disks of its own, so these fire for each.
      - alert: FieldpassDiskFilling
        expr: |
          fieldpass_disk_free_bytes < 2 * fieldpass_disk_reserve_bytes
          and fieldpass_disk_free_bytes >= fieldpass_disk_reserve_bytes
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is running out of disk space, and will soon refuse attachments."

      - alert: FieldpassDiskLow
        expr: fieldpass_disk_free_bytes < fieldpass_disk_reserve_bytes
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is refusing uploads, to keep disk space for revocations."

      - alert: FieldpassClockJumped
        expr: abs(fieldpass_clock_jump_seconds) > 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The clock of {{ $labels.instance }} has jumped by over an hour, or the hub was stopped that long."

      - alert: FieldpassTooManyWaiting
        expr: fieldpass_waiting_requests >= 0.9 * fieldpass_waiting_requests_limit
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is near its limit on open files, so some phones may hear news late."

  - name: fieldpass-security
    rules:
      - alert: FieldpassDenialSpike
        expr: |
          sum(increase(fieldpass_audit_events_total{event=~"login.denied|token.denied|sync.denied"}[10m])) > 20
          > 0.1 * sum(increase(fieldpass_audit_events_total{event=~"login.succeeded|token.refreshed"}[10m]))
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Many sign-ins, refreshes or syncs are being denied.

      # These name no person, so they are not in the audit log.
      - alert: FieldpassBadCredentialSpike
        expr: |
          sum(increase(fieldpass_http_refusals_total{code=~"invalid_token|invalid_dpop_proof|unknown_device|rate_limited"}[10m])) > 200
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Many requests have wrong credentials, or are over a rate limit.

      # increase() cannot see what a node counted before its first scrape, so a new node's count is taken whole.
      - alert: FieldpassTokenReuse
        expr: |
          sum(
            fieldpass_audit_events_total{event=~"token.reused|code.reused"}
              and ignoring (event) time() - process_start_time_seconds < 3600
            or increase(fieldpass_audit_events_total{event=~"token.reused|code.reused"}[1h])
          ) > 0
        labels: { severity: warning }
        annotations:
          summary: A spent refresh token or code was used again in the last hour.

      # The same, and a break is most often found at start.
      - alert: FieldpassAuditChainBroken
        expr: |
          sum(
            fieldpass_audit_events_total{event="audit.chain_broken"}
              and ignoring (event) time() - process_start_time_seconds < 86400
            or increase(fieldpass_audit_events_total{event="audit.chain_broken"}[1d])
          ) > 0
        labels: { severity: critical }
        annotations:
          summary: The audit log has lost seals.

      # Some phones never come back. The gauge drops those after a week, so that the next is noticed.
      - alert: FieldpassWipeUnconfirmed
        expr: max(fieldpass_overdue_wipes) > 0
        labels: { severity: warning }
        annotations:
          summary: A phone that was revoked over a day ago has not confirmed its wipe.

      - alert: FieldpassNoticesStuck
        expr: max(fieldpass_pending_notices) > 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: An app or a provider has not been taking sign-outs, or the mail server emails, for an hour.

  - name: fieldpass-data
    rules:
      - alert: FieldpassNoBackup
        expr: max(fieldpass_backup_interval_seconds) == 0 or max(fieldpass_last_backup_timestamp_seconds) == 0
        for: 2h
        labels: { severity: warning }
        annotations:
          summary: Backups are not scheduled, or none has ever succeeded.

      # The timestamp is a backup's start, so this leaves two hours for the next one to run.
      - alert: FieldpassBackupOverdue
        expr: |
          time() - (max(fieldpass_last_backup_timestamp_seconds) > 0)
            > (max(fieldpass_backup_interval_seconds) > 0) + 7200
        labels: { severity: warning }
        annotations:
          summary: The scheduled backup is over two hours late.

      - alert: FieldpassRevocationsNotCopied
        expr: max(fieldpass_unshipped_revocations) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Revocations are not reaching the backup store. A restore from it alone would undo them.

      - alert: FieldpassHeldCapturesWaiting
        expr: max(fieldpass_held_captures) > 0
        for: 1d
        labels: { severity: info }
        annotations:
          summary: Held work has waited a day for a reviewer.
