# Alerting rules for Prometheus. They expect the nodes' --metrics to be scraped by a job called primex.
groups:
  - name: primex
    rules:
      - alert: PrimexNodeDown
        expr: up{job="primex"} == 0
        for: 1m
        annotations:
          summary: "The node at {{ $labels.instance }} does not answer."
      - alert: PrimexNodeUnhealthy
        expr: primex_healthy == 0
        for: 1m
        annotations:
          summary: "Node {{ $labels.node }} is in trouble. http://{{ $labels.instance }}/health says why."
      - alert: PrimexNodeRestarts
        expr: changes(process_start_time_seconds{job="primex"}[15m]) > 2
        annotations:
          summary: "The node at {{ $labels.instance }} keeps restarting. Its sensor's program may keep ending."
      - alert: PrimexLinkDown
        expr: primex_neighbour_heard == 0
        for: 5m
        annotations:
          summary: "Node {{ $labels.node }} does not hear {{ $labels.neighbour }}."
      - alert: PrimexWarning
        expr: primex_warnings > 0
        for: 30m
        annotations:
          summary: "Node {{ $labels.node }} has had a {{ $labels.cause }} warning for half an hour."
