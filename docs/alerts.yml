# Example Prometheus rules for Strew. docs/monitoring.md explains the metrics; the scrape job is named "strew".
groups:
  - name: strew
    rules:
      - alert: StrewDown
        expr: up{job="strew"} == 0 or strew_healthy == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot serve requests"
          description: The process, its catalog or too many backends are down. `strew status` says which.

      - alert: StrewDataLost
        expr: strew_packs_lost > 0
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} packs cannot be rebuilt"
          description: "`strew scrub` names the objects. Uploading the same content again heals them."

      - alert: StrewCatalogDamaged
        expr: strew_catalog_damaged == 1
        labels: { severity: critical }
        annotations:
          summary: The catalog is damaged, and nothing is deleted
          description: Stop the gateway, and run `strew recover`.

      - alert: StrewHistorySetAside
        expr: strew_set_aside == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The backends may hold objects that the catalog lacks
          description: "`strew salvage` lists them."

      - alert: StrewNoRedundancyLeft
        expr: strew_survivable_losses < 1
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: The loss of one more backend would lose data
          description: Bring back or replace the backend that is down, then run `strew repair`.

      - alert: StrewBackendDown
        expr: strew_backend_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Backend {{ $labels.backend }} is down
          description: "`strew backends check` gives the cause."

      - alert: StrewBackendDamagesShares
        expr: increase(strew_backend_bad_shares_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: Backend {{ $labels.backend }} has lost or changed shares
          description: Run `strew scrub` and `strew repair`. If it happens again, replace the backend.

      - alert: StrewBackendNearlyFull
        expr: strew_backend_free_bytes < 0.1 * (strew_backend_used_bytes + strew_backend_free_bytes)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Backend {{ $labels.backend }} has {{ $value | humanize1024 }}B left
          description: Give it more room, or delete data and run `strew gc`.

      - alert: StrewRepairStuck
        expr: strew_packs_needing_repair > 0
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} packs have lacked a share for six hours"
          description: "`strew repair` says what stops it."

      - alert: StrewUpkeepFoundTrouble
        expr: strew_upkeep_clean == 0
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The last {{ $labels.task }} did not end cleanly
          description: The console and `strew status` show the first problem.

      - alert: StrewRequestsFail
        # 501 is the answer to S3 calls that Strew does not have.
        expr: |
          sum by (instance) (rate(strew_requests_total{api!="other", status=~"5..", status!="501"}[5m]))
            > 0.05 * sum by (instance) (rate(strew_requests_total{api!="other"}[5m]))
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of requests to {{ $labels.instance }} fail
          description: Its log has a warning with the request id for each.
