groups:
  - name: drover
    rules:
      - alert: DroverFilesLost
        expr: drover_files_lost > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $value }} files have no good copy; `drover check` names them" }
      - alert: DroverNoLeader
        expr: absent(drover_leader_term)
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "No coordinator leads; look at etcd" }
      - alert: DroverCatalogueBackupOld
        expr: min(drover_backup_age_seconds) > 300 or (drover_files > 0 unless on () drover_backup_age_seconds)
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "The catalogue has no recent backup; `drover meta backup` says why" }
      - alert: DroverLocationOffline
        expr: drover_location_online == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "Location {{ $labels.location }} cannot be reached" }
      - alert: DroverRulesStuck
        expr: drover_rules{state="STUCK"} > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} rules are stuck; `drover status` says why" }
      - alert: DroverBacklogOld
        expr: drover_location_backlog_age_seconds > 6 * 3600
        labels: { severity: warning }
        annotations: { summary: "Copies have waited over six hours for {{ $labels.location }}" }
      - alert: DroverDiskNearlyFull
        expr: drover_location_free_bytes < 0.1 * (drover_location_free_bytes + drover_location_stored_bytes)
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "Location {{ $labels.location }} has under a tenth of its room left" }
      - alert: DroverMirrorBehind
        expr: time() - drover_mirror_last_success_timestamp_seconds > 26 * 3600
        for: 1h
        labels: { severity: warning }
        annotations: { summary: "Mirror {{ $labels.mirror }} has not reached {{ $labels.target }} for over a day" }
      - alert: DroverTasksFailing
        expr: rate(drover_task_errors_total[15m]) > 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.kind }} tasks keep failing; `drover task ls` says why" }
      - alert: DroverAgentCutOff
        expr: drover_agent_leader_silence_seconds > 120
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot reach a coordinator" }
