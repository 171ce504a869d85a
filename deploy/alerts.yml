# Prometheus alert rules for Keyward. They assume a scrape job named "keyward".
groups:
  - name: keyward
    rules:
      - alert: KeywardDown
        expr: up{job="keyward"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Keyward's admin listener does not respond.

      - alert: KeywardStoreUnreachable
        expr: keyward_store_lag_seconds > 10
        labels: {severity: critical}
        annotations:
          summary: The store cannot be read, so this node does not see revocations. Tokens will stop working after store_grace.

      - alert: KeywardStoreRefusesWrites
        expr: rate(keyward_refusals_total{code="store_unavailable"}[5m]) > 0 and ignoring(code) keyward_store_up == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The store rejects writes, so tokens cannot be issued. Check the disk, or the Redis replicas.

      - alert: KeywardStoreChangedHistory
        expr: increase(keyward_store_resyncs_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The store may have been emptied or rolled back. Check that recent revocations are still in effect.

      - alert: KeywardCredentialRefused
        expr: sum by (instance, route) (rate(keyward_upstream_errors_total{kind=~"credential_.*"}[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The credential of route {{ $labels.route }} is rejected by the upstream, or cannot be obtained.

      - alert: KeywardManyErrors
        expr: >
          sum by (instance, route) (rate(keyward_requests_total{status=~"5.."}[5m]))
          / sum by (instance, route) (rate(keyward_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: More than 5% of requests to route {{ $labels.route }} get a 5xx response.

      - alert: KeywardUpstreamOut
        expr: keyward_upstream_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Upstream {{ $labels.upstream }} of route {{ $labels.route }} is marked as down."

      - alert: KeywardCredentialEchoed
        expr: keyward_echoes_total > 0 unless keyward_echoes_total == keyward_echoes_total offset 15m
        labels: {severity: warning}
        annotations:
          summary: The echo guard masked or withheld a response on route {{ $labels.route }}. Block clients from the endpoint that echoes requests.

      - alert: KeywardReloadFailed
        expr: keyward_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The last reload failed. Keyward is still using the old config, but a restart may fail.

      - alert: KeywardWorkerCrashed
        expr: increase(keyward_worker_crashes_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: A worker died and was replaced.

      - alert: KeywardAccessLogDropsLines
        expr: increase(keyward_access_log_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Access log lines are being dropped, because writing them fails or is too slow.

      - alert: KeywardCertificateNotRenewed
        expr: keyward_acme_failing == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The certificate for {{ $labels.certificate }} cannot be obtained. Keyward's log gives the CA's reason.

      - alert: KeywardCertificateEndsSoon
        expr: keyward_certificate_expiry_timestamp_seconds - time() < 7 * 86400 unless keyward_acme_failing == 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: The certificate {{ $labels.certificate }} expires within a week.

      - alert: KeywardVaultUnreadable
        expr: keyward_vault_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Secrets cannot be refreshed from Vault. Keyward is still using their last values, but a restart would fail.
