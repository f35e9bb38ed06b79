groups:
  - name: wattfare
    rules:
      # A stopped container leaves DNS, so its `up` series vanishes and never reads 0. `serve` is
      # one job, whose series have the label `service`.
      - alert: WattfareServiceDown
        expr: |
          (absent(wattfare_healthy{job="intake"}) or absent(wattfare_healthy{job="pricing"})
            or absent(wattfare_healthy{job="forecaster"}) or absent(wattfare_healthy{job="billing"})
            or absent(wattfare_healthy{job="web"}) or absent(wattfare_healthy{job="gateway"}))
          unless on () wattfare_healthy{service!=""}
          or max by (job) (label_replace(wattfare_healthy, "job", "$1", "service", "(.+)")) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.job }} has no healthy worker"

      - alert: WattfareWorkerStuck
        expr: wattfare_healthy{service=""} == 0 and on (job) max by (job) (wattfare_healthy) == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} at {{ $labels.instance }} is not healthy; its /healthz says why"

      - alert: WattfareLagging
        expr: sum by (job) (wattfare_lag_records) > 1000
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} is {{ $value }} records behind"

      - alert: WattfareDeadLetters
        expr: sum by (code) (increase(wattfare_dead_letters_total[10m])) > 0
        labels: { severity: warning }
        annotations:
          summary: "Events were refused as {{ $labels.code }}; run wattfare dead-letters"

      # Intake counts these as it starts, before any scrape, so no increase would be seen.
      - alert: WattfareEventsExpired
        expr: sum(wattfare_dead_letters_total{code="expired"}) > 0
        labels: { severity: critical }
        annotations:
          summary: "Events expired before they were read; run wattfare dead-letters"

      - alert: WattfareEnergyDisputed
        expr: max by (site) (wattfare_site_disputed_energy_joules) / 3.6e6 > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.site }} has {{ $value | printf \"%.1f\" }} kWh to accept or correct"

      - alert: WattfareConnectorFailing
        expr: sum by (kind) (wattfare_connectors_failing) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "A connector under {{ $labels.kind }} fails; its site's alert says why"

      - alert: WattfareClockDoubted
        expr: max by (site) (wattfare_site_clock_doubted) == 1
        labels: { severity: critical }
        annotations:
          summary: "The host's clock has moved too far for {{ $labels.site }}; check it"

      - alert: WattfareLimitAtRisk
        expr: max by (site) (wattfare_site_limits_at_risk{kind="limit-at-risk"}) > 0
        labels: { severity: critical }
        annotations:
          summary: "A breaker or a cap of {{ $labels.site }} is at risk; its alert says which"

      - alert: WattfarePromiseAtRisk
        expr: |
          max by (site) (wattfare_site_promises_at_risk) > 0
          and on (site) wattfare_site_live == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Cars at {{ $labels.site }} that will not get their energy in time: {{ $value }}"

      # A peak falls only when a cycle ends or a reading is corrected, and neither is news.
      - alert: WattfareNewPeak
        expr: |
          max by (site) (wattfare_site_peak_watts) / 1000
            > max by (site) (wattfare_site_peak_watts offset 15m) / 1000 + 0.1
          and on (site) wattfare_site_live == 1
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.site }} has a new peak of {{ $value | printf \"%.1f\" }} kW"
