# Prometheus alert rules. They expect the labels that the chart's PodMonitors give; docs/monitoring.md lists them.
groups:
  - name: pcache-caches
    rules:
      - alert: PcacheCacheUnavailable
        expr: max by (namespace, cache) (pcache_cache_available + pcache_cache_hibernating) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} serves no writes"
          runbook_url: docs/runbook.md#pcachecacheunavailable
      - alert: PcacheCacheStalled
        expr: max by (namespace, cache) (pcache_cache_stalled) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} cannot follow its spec"
          runbook_url: docs/runbook.md#pcachecachestalled
      - alert: PcacheInstanceMissing
        expr: >-
          max by (namespace, cache) (
            (pcache_cache_instances - pcache_cache_ready_instances) * pcache_cache_available
          ) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} runs with fewer instances than it should"
          runbook_url: docs/runbook.md#pcacheinstancemissing
      - alert: PcacheBackupFailed
        expr: max by (namespace, cache) (pcache_cache_last_backup_ok) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The latest backup of {{ $labels.namespace }}/{{ $labels.cache }} failed"
          runbook_url: docs/runbook.md#pcachebackupfailed
      - alert: PcacheBackupStale
        expr: max by (namespace, cache) (pcache_cache_backup_overdue_seconds) > 2 * 3600
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cache }} is more than two hours late for a backup"
          runbook_url: docs/runbook.md#pcachebackupstale
      - alert: PcacheArchiveLagging
        expr: max by (namespace, cache) (pcache_cache_archive_current) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The archive of {{ $labels.namespace }}/{{ $labels.cache }} is behind"
          runbook_url: docs/runbook.md#pcachearchivelagging
  - name: pcache-servers
    rules:
      - alert: PcacheSaveFailed
        expr: pcache_rdb_last_save_ok == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot save snapshots"
          runbook_url: docs/runbook.md#pcachesavefailed
      - alert: PcacheRewriteFailed
        expr: pcache_aof_last_rewrite_ok == 0 and pcache_aof_enabled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot rewrite its AOF"
          runbook_url: docs/runbook.md#pcacherewritefailed
      - alert: PcacheAofWriteFailed
        expr: pcache_aof_last_write_ok == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write its AOF, and refuses writes"
          runbook_url: docs/runbook.md#pcacheaofwritefailed
      - alert: PcacheFsyncDelayed
        expr: increase(pcache_aof_delayed_fsyncs_total[10m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.namespace }}/{{ $labels.pod }} is slow to sync"
          runbook_url: docs/runbook.md#pcachefsyncdelayed
      - alert: PcacheHeadroomLow
        expr: pcache_memory_headroom_bytes / pcache_memory_limit_bytes < 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} has little memory left for a snapshot"
          runbook_url: docs/runbook.md#pcacheheadroomlow
      - alert: PcacheWritersHeld
        expr: >-
          rate(pcache_writers_held_seconds_total[10m]) > 0.05
          or increase(pcache_children_cancelled_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} holds writers back or cancels snapshots for want of memory"
          runbook_url: docs/runbook.md#pcachewritersheld
      - alert: PcacheDataNearlyFull
        expr: pcache_memory_used_bytes / (pcache_maxmemory_bytes > 0) > 0.9 and pcache_eviction_enabled == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} will soon refuse writes at maxmemory"
          runbook_url: docs/runbook.md#pcachedatanearlyfull
      - alert: PcacheDiskFilling
        expr: >-
          pcache_disk_available_bytes / pcache_disk_size_bytes < 0.2
          or pcache_disk_available_bytes < pcache_memory_used_bytes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The volume of {{ $labels.namespace }}/{{ $labels.pod }} may be too full for the next snapshot"
          runbook_url: docs/runbook.md#pcachediskfilling
      - alert: PcacheDiskNearlyFull
        expr: pcache_disk_available_bytes / pcache_disk_size_bytes < 0.05
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The volume of {{ $labels.namespace }}/{{ $labels.pod }} is almost full"
          runbook_url: docs/runbook.md#pcachedisknearlyfull
      - alert: PcacheReplicaLagging
        expr: pcache_replica_lag_bytes > 16 * 1024 * 1024 or pcache_replication_writers_slowed == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A replica of {{ $labels.namespace }}/{{ $labels.pod }} does not keep up"
          runbook_url: docs/runbook.md#pcachereplicalagging
      - alert: PcacheReplicaDisconnected
        expr: pcache_primary_link_up == 0 and pcache_loading == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} follows no primary"
          runbook_url: docs/runbook.md#pcachereplicadisconnected
  - name: pcache-operator
    rules:
      - alert: PcacheOperatorDown
        expr: absent(pcache_operator_leader == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No operator leads, so no cache can fail over"
          runbook_url: docs/runbook.md#pcacheoperatordown
      - alert: PcacheOperatorFailing
        expr: >-
          sum by (kind) (rate(pcache_operator_reconciles_total{result="error"}[10m]))
          / sum by (kind) (rate(pcache_operator_reconciles_total[10m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Many reconciles of {{ $labels.kind }} fail"
          runbook_url: docs/runbook.md#pcacheoperatorfailing
