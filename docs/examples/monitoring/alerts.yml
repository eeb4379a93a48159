# Alert rules for Prometheus. `promtool test rules alerts_test.yml` checks them.
groups:
  - name: imsplane
    rules:
      - alert: ImsplaneNodeUnreachable
        expr: up{job="imsplane"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
      - alert: ImsplaneNodeNotReady
        expr: imsplane_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready: `imsplane ctl health` says why"
      - alert: ImsplanePoolDown
        expr: sum without (instance_name) (imsplane_instance_up) == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "Pool {{ $labels.pool }} has no instance in service"
      - alert: ImsplaneInstanceDown
        expr: imsplane_instance_state{state="down"} == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance_name }} is down: `imsplane ctl pools` says why"
      - alert: ImsplaneInstanceFlapping
        expr: increase(imsplane_instance_outages_total[10m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance_name }} keeps going down"
      - alert: ImsplaneInstanceTimingOut
        expr: rate(imsplane_instance_timeouts_total[5m]) / rate(imsplane_instance_requests_total[5m]) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance_name }} leaves over 1% of its requests unanswered"
      # The redirects that an SLF gives are 3xxx too, and are no errors.
      - alert: ImsplaneDiameterErrors
        expr: |
          (rate(imsplane_diameter_results_total{class="3xxx"}[5m])
            - ignoring (role, class) rate(imsplane_diameter_redirects_given_total[5m]))
          / sum without (role, class) (rate(imsplane_diameter_results_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of Diameter answers are protocol errors, such as 3002 and 3004"
      - alert: ImsplaneSipErrors
        expr: |
          sum without (class) (rate(imsplane_sip_results_total{class="5xx"}[5m]))
          / sum without (class) (rate(imsplane_sip_results_total[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the final responses of [{{ $labels.role }}] are 5xx"
      - alert: ImsplaneDiameterSlow
        expr: histogram_quantile(0.99, rate(imsplane_diameter_answer_seconds_bucket[5m])) > 0.25
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of Diameter requests take more than 250 ms"
      - alert: ImsplaneCoreBusy
        expr: rate(imsplane_worker_busy_seconds_total[5m]) > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Worker {{ $labels.worker }} has work over 90% of the time"
      - alert: ImsplaneWorkerStalls
        expr: increase(imsplane_worker_stalls_total[10m]) > 10
        labels: {severity: warning}
        annotations:
          summary: "Workers are kept from running: see `imsplane doctor`"
      - alert: ImsplaneOverloaded
        expr: rate(imsplane_drops_total{reason=~"overloaded|worker_behind|.*_overrun|.*full|too_many_.*"}[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Drops for want of room: {{ $labels.stage }} {{ $labels.reason }}"
      - alert: ImsplaneStoreDown
        expr: imsplane_hss_store_up == 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "The HSS cannot use its store"
      - alert: ImsplaneCertificateExpiring
        expr: imsplane_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} expires within 14 days"
      - alert: ImsplaneConfigStale
        expr: imsplane_config_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The file of {{ $labels.instance }} was refused at a reload, and is not what it runs"
