# In each test node "a" is in trouble, and node "b" is not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{instance="a",job="imsplane"}', values: 0x20}
      - {series: 'up{instance="b",job="imsplane"}', values: 1x20}
    alert_rule_test:
      - alertname: ImsplaneNodeUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: imsplane}
            exp_annotations: {summary: "a cannot be scraped"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_ready{instance="a"}', values: 0x20}
      - {series: 'imsplane_ready{instance="b"}', values: 1x20}
    alert_rule_test:
      - alertname: ImsplaneNodeNotReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "a is not ready: `imsplane ctl health` says why"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_instance_up{instance="a",pool="hss",instance_name="hss1"}', values: 0x20}
      - {series: 'imsplane_instance_up{instance="a",pool="hss",instance_name="hss2"}', values: 0x20}
      - {series: 'imsplane_instance_up{instance="b",pool="hss",instance_name="hss1"}', values: 0x20}
      - {series: 'imsplane_instance_up{instance="b",pool="hss",instance_name="hss2"}', values: 1x20}
    alert_rule_test:
      - alertname: ImsplanePoolDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, pool: hss}
            exp_annotations: {summary: "Pool hss has no instance in service"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_instance_state{instance="a",instance_name="hss1",state="down"}', values: 1x20}
      - {series: 'imsplane_instance_state{instance="a",instance_name="hss1",state="leaving"}', values: 0x20}
      - {series: 'imsplane_instance_state{instance="b",instance_name="hss1",state="down"}', values: 0x20}
      - {series: 'imsplane_instance_state{instance="b",instance_name="hss1",state="leaving"}', values: 1x20}
    alert_rule_test:
      - alertname: ImsplaneInstanceDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, instance_name: hss1, state: down}
            exp_annotations: {summary: "hss1 is down: `imsplane ctl pools` says why"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_instance_outages_total{instance="a",instance_name="hss1"}', values: 0+1x20}
      - {series: 'imsplane_instance_outages_total{instance="b",instance_name="hss1"}', values: 0x10 1x10}
    alert_rule_test:
      - alertname: ImsplaneInstanceFlapping
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, instance_name: hss1}
            exp_annotations: {summary: "hss1 keeps going down"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_instance_requests_total{instance="a",instance_name="hss1"}', values: 0+1000x20}
      - {series: 'imsplane_instance_timeouts_total{instance="a",instance_name="hss1"}', values: 0+20x20}
      - {series: 'imsplane_instance_requests_total{instance="b",instance_name="hss1"}', values: 0+1000x20}
      - {series: 'imsplane_instance_timeouts_total{instance="b",instance_name="hss1"}', values: 0+5x20}
    alert_rule_test:
      - alertname: ImsplaneInstanceTimingOut
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, instance_name: hss1}
            exp_annotations: {summary: "hss1 leaves over 1% of its requests unanswered"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_diameter_results_total{instance="a",role="diameter",class="2xxx"}', values: 0+900x20}
      - {series: 'imsplane_diameter_results_total{instance="a",role="diameter",class="3xxx"}', values: 0+100x20}
      - {series: 'imsplane_diameter_redirects_given_total{instance="a"}', values: 0x20}
      - {series: 'imsplane_diameter_results_total{instance="b",role="diameter",class="2xxx"}', values: 0+900x20}
      - {series: 'imsplane_diameter_results_total{instance="b",role="diameter",class="3xxx"}', values: 0+100x20}
      - {series: 'imsplane_diameter_redirects_given_total{instance="b"}', values: 0+100x20}
    alert_rule_test:
      - alertname: ImsplaneDiameterErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "Over 1% of Diameter answers are protocol errors, such as 3002 and 3004"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_sip_results_total{instance="a",role="pcscf",class="4xx"}', values: 0+900x20}
      - {series: 'imsplane_sip_results_total{instance="a",role="pcscf",class="5xx"}', values: 0+100x20}
      - {series: 'imsplane_sip_results_total{instance="b",role="pcscf",class="4xx"}', values: 0+900x20}
      - {series: 'imsplane_sip_results_total{instance="b",role="pcscf",class="5xx"}', values: 0+1x20}
    alert_rule_test:
      - alertname: ImsplaneSipErrors
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, role: pcscf}
            exp_annotations: {summary: "Over 1% of the final responses of [pcscf] are 5xx"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_diameter_answer_seconds_bucket{instance="a",le="0.25"}', values: 0+900x20}
      - {series: 'imsplane_diameter_answer_seconds_bucket{instance="a",le="0.5"}', values: 0+1000x20}
      - {series: 'imsplane_diameter_answer_seconds_bucket{instance="a",le="+Inf"}', values: 0+1000x20}
      - {series: 'imsplane_diameter_answer_seconds_bucket{instance="b",le="0.25"}', values: 0+999x20}
      - {series: 'imsplane_diameter_answer_seconds_bucket{instance="b",le="0.5"}', values: 0+1000x20}
      - {series: 'imsplane_diameter_answer_seconds_bucket{instance="b",le="+Inf"}', values: 0+1000x20}
    alert_rule_test:
      - alertname: ImsplaneDiameterSlow
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "Over 1% of Diameter requests take more than 250 ms"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_worker_busy_seconds_total{instance="a",worker="0"}', values: 0+57x20}
      - {series: 'imsplane_worker_busy_seconds_total{instance="b",worker="0"}', values: 0+30x20}
    alert_rule_test:
      - alertname: ImsplaneCoreBusy
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, worker: "0"}
            exp_annotations: {summary: "Worker 0 has work over 90% of the time"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_worker_stalls_total{instance="a"}', values: 0+2x20}
      - {series: 'imsplane_worker_stalls_total{instance="b"}', values: 0x10 3x10}
    alert_rule_test:
      - alertname: ImsplaneWorkerStalls
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "Workers are kept from running: see `imsplane doctor`"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_drops_total{instance="a",stage="port",reason="socket_overrun"}', values: 0+5x20}
      - {series: 'imsplane_drops_total{instance="a",stage="sip",reason="malformed"}', values: 0x20}
      - {series: 'imsplane_drops_total{instance="b",stage="port",reason="socket_overrun"}', values: 0x20}
      - {series: 'imsplane_drops_total{instance="b",stage="sip",reason="malformed"}', values: 0+5x20}
    alert_rule_test:
      - alertname: ImsplaneOverloaded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, stage: port, reason: socket_overrun}
            exp_annotations: {summary: "Drops for want of room: port socket_overrun"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_hss_store_up{instance="a"}', values: 0x20}
      - {series: 'imsplane_hss_store_up{instance="b"}', values: 1x20}
    alert_rule_test:
      - alertname: ImsplaneStoreDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations: {summary: "The HSS cannot use its store"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_tls_certificate_expiry_timestamp_seconds{instance="a"}', values: 86400x20}
      - {series: 'imsplane_tls_certificate_expiry_timestamp_seconds{instance="b"}', values: 8640000x20}
    alert_rule_test:
      - alertname: ImsplaneCertificateExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The certificate of a expires within 14 days"}
  - interval: 1m
    input_series:
      - {series: 'imsplane_config_stale{instance="a"}', values: 1x20}
      - {series: 'imsplane_config_stale{instance="b"}', values: 1x10 0x10}
    alert_rule_test:
      - alertname: ImsplaneConfigStale
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: "The file of a was refused at a reload, and is not what it runs"}
