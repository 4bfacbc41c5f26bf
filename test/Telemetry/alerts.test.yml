rule_files:
  - ../../docs/alerts.yml
evaluation_interval: 15s
tests:
  - name: a circuit that closes briefly between trips
    interval: 15s
    input_series:
      - series: 'resilience_circuit_state{policy="p",state="open"}'
        values: 1x2 0 1x2 0 1x2 0 1x2 0 1x2 0 1x2 0 1x2 0 1x2 0 1x2 0 1x2 0 1x2 0 1x2 0 1x2 0
    alert_rule_test:
      - eval_time: 12m
        alertname: CircuitNotClosed
        exp_alerts:
          - exp_labels: { policy: p }
            exp_annotations: { summary: A circuit of p is refusing calls }

  - name: trips that fall between scrapes, and reject 71% of the calls
    interval: 15s
    input_series:
      - series: 'resilience_circuit_state{policy="p",state="open"}'
        values: 0x60
      - series: 'resilience_calls_total{policy="p"}'
        values: 0+100x60
      - series: 'resilience_rejections_total{policy="p",stage="circuitBreaker"}'
        values: 0+71x60
    alert_rule_test:
      - eval_time: 12m
        alertname: CircuitNotClosed
        exp_alerts:
          - exp_labels: { policy: p }
            exp_annotations: { summary: A circuit of p is refusing calls }

  - name: one trip of 30 s
    interval: 15s
    input_series:
      - series: 'resilience_circuit_state{policy="p",state="open"}'
        values: 0x33 1 1 0x24
      - series: 'resilience_calls_total{policy="p"}'
        values: 0+100x60
      - series: 'resilience_rejections_total{policy="p",stage="circuitBreaker"}'
        values: 0x33 100 200x25
    alert_rule_test:
      - eval_time: 12m
        alertname: CircuitNotClosed
        exp_alerts: []

  - name: two stray events of each kind
    interval: 15s
    input_series:
      - series: 'resilience_calls_total{policy="p"}'
        values: 0x23 1x11 2x24
      - series: 'resilience_retries_total{policy="p"}'
        values: 0x23 1x11 2x24
      - series: 'resilience_store_errors_total{policy="p"}'
        values: 0x23 1x11 2x24
      - series: 'resilience_rejections_total{policy="p",stage="bulkhead"}'
        values: 0x23 1x11 2x24
      - series: 'resilience_rejections_total{policy="p",stage="circuitBreaker"}'
        values: 0x23 1x11 2x24
    alert_rule_test:
      - eval_time: 12m
        alertname: CircuitNotClosed
        exp_alerts: []
      - eval_time: 12m
        alertname: RetriesAreMuchOfTheTraffic
        exp_alerts: []
      - eval_time: 12m
        alertname: SheddingLoad
        exp_alerts: []
      - eval_time: 12m
        alertname: SharedStoreFailing
        exp_alerts: []

  - name: lasting trouble
    interval: 15s
    input_series:
      - series: 'resilience_calls_total{policy="p"}'
        values: 0+100x60
      - series: 'resilience_retries_total{policy="p"}'
        values: 0+50x60
      - series: 'resilience_store_errors_total{policy="p"}'
        values: 0+10x60
      - series: 'resilience_rejections_total{policy="p",stage="bulkhead"}'
        values: 0+10x60
    alert_rule_test:
      - eval_time: 12m
        alertname: RetriesAreMuchOfTheTraffic
        exp_alerts:
          - exp_labels: { policy: p }
            exp_annotations: { summary: p retries more than a fifth of its calls }
      - eval_time: 12m
        alertname: SheddingLoad
        exp_alerts:
          - exp_labels: { policy: p }
            exp_annotations: { summary: p is shedding load }
      - eval_time: 12m
        alertname: SharedStoreFailing
        exp_alerts:
          - exp_labels: { policy: p }
            exp_annotations: { summary: p cannot use its store }
