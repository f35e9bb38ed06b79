rule_files: [../../deploy/prometheus/alerts.yml]
evaluation_interval: 1m
tests:
  - name: a service is down when its workers are gone or all unhealthy
    interval: 1m
    input_series:
      - { series: 'wattfare_healthy{job="intake",instance="a"}', values: 1x10 }
      - { series: 'wattfare_healthy{job="web",instance="a"}', values: 1x10 }
      - { series: 'wattfare_healthy{job="gateway",instance="a"}', values: 1x10 }
      - { series: 'wattfare_healthy{job="pricing",instance="a"}', values: 1x10 }
      - { series: 'wattfare_healthy{job="pricing",instance="b"}', values: 1 1 1 0x7 }
      - { series: 'wattfare_healthy{job="forecaster",instance="a"}', values: 1 1 1 stale }
      - { series: 'wattfare_healthy{job="billing",instance="a"}', values: 1 1 1 0x7 }
    alert_rule_test:
      - { eval_time: 3m, alertname: WattfareServiceDown, exp_alerts: [] }
      - eval_time: 5m
        alertname: WattfareServiceDown
        exp_alerts:
          - exp_labels: { severity: critical, job: forecaster }
            exp_annotations: { summary: forecaster has no healthy worker }
          - exp_labels: { severity: critical, job: billing }
            exp_annotations: { summary: billing has no healthy worker }
      - eval_time: 5m
        alertname: WattfareWorkerStuck
        exp_alerts:
          - exp_labels: { severity: warning, job: pricing, instance: b }
            exp_annotations: { summary: pricing at b is not healthy; its /healthz says why }

  - name: lag counts across replicas, and a burst does not fire
    interval: 1m
    input_series:
      - { series: 'wattfare_lag_records{job="billing",instance="a"}', values: 0 9000 0 600x5 }
      - { series: 'wattfare_lag_records{job="billing",instance="b"}', values: 0 0 0 600x5 }
    alert_rule_test:
      - { eval_time: 3m, alertname: WattfareLagging, exp_alerts: [] }
      - eval_time: 6m
        alertname: WattfareLagging
        exp_alerts:
          - exp_labels: { severity: warning, job: billing }
            exp_annotations: { summary: billing is 1200 records behind }

  - name: one dead letter fires, and clears
    interval: 1m
    input_series:
      - { series: 'wattfare_dead_letters_total{code="invalid-json"}', values: 0 0 0 1x20 }
    alert_rule_test:
      - { eval_time: 2m, alertname: WattfareDeadLetters, exp_alerts: [] }
      - eval_time: 4m
        alertname: WattfareDeadLetters
        exp_alerts:
          - exp_labels: { severity: warning, code: invalid-json }
            exp_annotations: { summary: Events were refused as invalid-json; run wattfare dead-letters }
      - { eval_time: 15m, alertname: WattfareDeadLetters, exp_alerts: [] }

  - name: promises and peaks alert for live sites only
    interval: 1m
    input_series:
      - { series: 'wattfare_site_live{site="hq"}', values: 1x80 }
      - { series: 'wattfare_site_live{site="replay"}', values: 0x80 }
      - { series: 'wattfare_site_promises_at_risk{site="hq"}', values: 0x4 2x5 }
      - { series: 'wattfare_site_promises_at_risk{site="replay"}', values: 1x10 }
      - { series: 'wattfare_site_peak_watts{site="hq"}', values: 13200x19 19800x29 0x30 }
      - { series: 'wattfare_site_peak_watts{site="replay"}', values: 0+1000x80 }
    alert_rule_test:
      - { eval_time: 4m, alertname: WattfarePromiseAtRisk, exp_alerts: [] }
      - eval_time: 7m
        alertname: WattfarePromiseAtRisk
        exp_alerts:
          - exp_labels: { severity: warning, site: hq }
            exp_annotations: { summary: "Cars at hq that will not get their energy in time: 2" }
      - { eval_time: 19m, alertname: WattfareNewPeak, exp_alerts: [] }
      - eval_time: 21m
        alertname: WattfareNewPeak
        exp_alerts:
          - exp_labels: { severity: info, site: hq }
            exp_annotations: { summary: hq has a new peak of 19.8 kW }
      - { eval_time: 40m, alertname: WattfareNewPeak, exp_alerts: [] }
      - { eval_time: 55m, alertname: WattfareNewPeak, exp_alerts: [] }

  - name: disputed energy, a doubted clock and expired events fire
    interval: 1m
    input_series:
      - { series: 'wattfare_site_disputed_energy_joules{site="hq"}', values: 0 7200000 }
      - { series: 'wattfare_site_clock_doubted{site="hq"}', values: 0 1 }
      - { series: 'wattfare_site_limits_at_risk{site="hq", kind="limit-at-risk"}', values: 0 1 }
      - { series: 'wattfare_site_limits_at_risk{site="yard", kind="limit-unwatched"}', values: 0 1 }
      - { series: 'wattfare_dead_letters_total{code="expired"}', values: 1 1 }
    alert_rule_test:
      - { eval_time: 0m, alertname: WattfareEnergyDisputed, exp_alerts: [] }
      - eval_time: 1m
        alertname: WattfareEnergyDisputed
        exp_alerts:
          - exp_labels: { severity: warning, site: hq }
            exp_annotations: { summary: hq has 2.0 kWh to accept or correct }
      - eval_time: 1m
        alertname: WattfareLimitAtRisk
        exp_alerts:
          - exp_labels: { severity: critical, site: hq }
            exp_annotations: { summary: A breaker or a cap of hq is at risk; its alert says which }
      - eval_time: 1m
        alertname: WattfareClockDoubted
        exp_alerts:
          - exp_labels: { severity: critical, site: hq }
            exp_annotations: { summary: "The host's clock has moved too far for hq; check it" }
      - eval_time: 1m
        alertname: WattfareEventsExpired
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: Events expired before they were read; run wattfare dead-letters }
