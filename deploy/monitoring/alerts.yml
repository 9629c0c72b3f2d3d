groups:
  - name: dormouse
    rules:
      - alert: DormouseDamaged
        expr: dormouse_health{health="damaged"} == 1
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} has corrupt dirty data or a failed cache device" }
      - alert: DormouseNotServing
        expr: sum by (job) (dormouse_role{role=~"active|single"}) == 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "No node of {{ $labels.job }} is serving; dormouse status says why" }
      - alert: DormouseOutage
        expr: dormouse_problem{impact="outage", kind!="not-serving"} > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Requests to {{ $labels.instance }} wait or fail: {{ $labels.kind }}" }
      - alert: DormouseVolumeOffline
        expr: sum by (job, volume) (dormouse_volume_state{state="offline"} and on (instance) dormouse_role{role=~"active|single"} == 1) > 0
        for: 30s
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.job }} does not serve volume {{ $labels.volume }}; dormouse status says why" }
      - alert: DormouseNodeDown
        expr: up{job=~"dormouse.*"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: DormouseNotRedundant
        expr: dormouse_peer_state{state="in-sync"} == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has no peer in sync" }
      # DormouseNotRedundant covers the two kinds that this leaves out.
      - alert: DormouseAtRisk
        expr: dormouse_problem{impact="risk", kind!~"peer-absent|peer-syncing"} > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} is at risk: {{ $labels.kind }}" }
      - alert: DormouseEtcdUnreachable
        expr: dormouse_etcd_reachable == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot reach etcd, so a failover would wait" }
      - alert: DormouseDiskErrors
        expr: increase(dormouse_disk_errors_total[15m]) > 0
        labels: { severity: warning }
        annotations: { summary: "The disk of {{ $labels.volume }} on {{ $labels.instance }} reports errors" }
      - alert: DormouseSsdCorruption
        expr: increase(dormouse_corrupt_clean_blocks_total[1h]) > 0
        labels: { severity: warning }
        annotations: { summary: "The SSD of {{ $labels.instance }} returns wrong data" }
      - alert: DormouseWritersSlowed
        expr: dormouse_log_fullness_ratio > 0.75
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Writes to {{ $labels.instance }} outrun its disks" }
