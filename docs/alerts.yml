# Prometheus alerting rules for effect-resilience. They need a scrape at least once a minute.
groups:
  - name: effect-resilience
    rules:
      # It averages over time, so a circuit that closes briefly between trips still counts.
      - alert: CircuitNotClosed
        expr: |
          avg_over_time(clamp_max(sum by (policy) (resilience_circuit_state), 1)[5m:15s]) > 0.5
          or
          (
            sum by (policy) (rate(resilience_rejections_total{stage="circuitBreaker"}[5m])) > 0.1
            and
            sum by (policy) (rate(resilience_rejections_total{stage="circuitBreaker"}[5m]))
              > 0.25 * sum by (policy) (rate(resilience_calls_total[5m]))
          )
        for: 2m
        annotations:
          summary: "A circuit of {{ $labels.policy }} is refusing calls"

      # Each rule below needs more than one event in 10 s, and needs them to keep coming.
      - alert: RetriesAreMuchOfTheTraffic
        expr: |
          sum by (policy) (rate(resilience_retries_total[2m])) > 0.1
          and
          sum by (policy) (rate(resilience_retries_total[2m])) > 0.2 * sum by (policy) (rate(resilience_calls_total[2m]))
        for: 5m
        annotations:
          summary: "{{ $labels.policy }} retries more than a fifth of its calls"

      - alert: SheddingLoad
        expr: sum by (policy) (rate(resilience_rejections_total{stage=~"bulkhead|throttle"}[2m])) > 0.1
        for: 5m
        annotations:
          summary: "{{ $labels.policy }} is shedding load"

      - alert: SharedStoreFailing
        expr: sum by (policy) (rate(resilience_store_errors_total[2m])) > 0.1
        for: 5m
        annotations:
          summary: "{{ $labels.policy }} cannot use its store"
