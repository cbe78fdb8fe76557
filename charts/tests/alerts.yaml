# For `promtool test rules`.
rule_files: [../cistern/files/alerts.yaml]
tests:
  - name: CisternOperatorHasNoLeader fires when both replicas stand by
    interval: 1m
    input_series:
      - series: 'cistern_operator_leader{namespace="ops", pod="a"}'
        values: 0x30
      - series: 'cistern_operator_leader{namespace="ops", pod="b"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternOperatorHasNoLeader, eval_time: 4m, exp_alerts: [] }
      - alertname: CisternOperatorHasNoLeader
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, namespace: ops }
            exp_annotations:
              summary: No operator is the leader, so failed nodes are not replaced.
  - name: CisternOperatorHasNoLeader fires when no operator is scraped
    interval: 1m
    input_series: []
    alert_rule_test:
      - { alertname: CisternOperatorHasNoLeader, eval_time: 4m, exp_alerts: [] }
      - alertname: CisternOperatorHasNoLeader
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No operator is the leader, so failed nodes are not replaced.
  - name: CisternOperatorHasNoLeader is quiet when one replica stands by
    interval: 1m
    input_series:
      - series: 'cistern_operator_leader{namespace="ops", pod="a"}'
        values: 1x30
      - series: 'cistern_operator_leader{namespace="ops", pod="b"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternOperatorHasNoLeader, eval_time: 7m, exp_alerts: [] }

  - name: CisternOperatorWritesFailing fires when they keep failing
    interval: 1m
    input_series:
      - series: 'cistern_operator_errors_total{namespace="ops"}'
        values: 0+1x30
    alert_rule_test:
      - { alertname: CisternOperatorWritesFailing, eval_time: 14m, exp_alerts: [] }
      - alertname: CisternOperatorWritesFailing
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning, namespace: ops }
            exp_annotations:
              summary: The writes of the operator in ops to Kubernetes keep failing.
  - name: CisternOperatorWritesFailing is quiet when a few failed once
    interval: 1m
    input_series:
      - series: 'cistern_operator_errors_total{namespace="ops"}'
        values: 0x12 5x17
    alert_rule_test:
      - { alertname: CisternOperatorWritesFailing, eval_time: 17m, exp_alerts: [] }

  - name: CisternEtcdUnreachable fires when etcd stays away
    interval: 1m
    input_series:
      - series: 'cistern_operator_etcd_up{resource_namespace="shop"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternEtcdUnreachable, eval_time: 2m, exp_alerts: [] }
      - alertname: CisternEtcdUnreachable
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, resource_namespace: shop }
            exp_annotations:
              summary: The operator cannot reach etcd for namespace shop.
  - name: CisternEtcdUnreachable is quiet when etcd restarts
    interval: 1m
    input_series:
      - series: 'cistern_operator_etcd_up{resource_namespace="shop"}'
        values: 1 1 1 1 0 0 1x24
    alert_rule_test:
      - { alertname: CisternEtcdUnreachable, eval_time: 5m, exp_alerts: [] }

  - name: CisternTargetDown fires when a router does not answer
    interval: 1m
    input_series:
      - series: 'up{job="cistern-router", namespace="shop", pod="r"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternTargetDown, eval_time: 9m, exp_alerts: [] }
      - alertname: CisternTargetDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, job: cistern-router, namespace: shop, pod: r }
            exp_annotations:
              summary: Prometheus cannot scrape shop/r.
  - name: CisternTargetDown is quiet when another program does not answer
    interval: 1m
    input_series:
      - series: 'up{job="web"}'
        values: 0x30
      - series: 'up{job="cistern-router"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternTargetDown, eval_time: 12m, exp_alerts: [] }

  - name: CisternSlotDown fires when a slot is down, and then its replacement does not start
    interval: 1m
    input_series:
      - series: 'cistern_operator_slots{resource_namespace="shop", pool="main", state="Down"}'
        values: 1x4 0x25
      - series: 'cistern_operator_slots{resource_namespace="shop", pool="main", state="Starting"}'
        values: 0x4 1x25
    alert_rule_test:
      - { alertname: CisternSlotDown, eval_time: 9m, exp_alerts: [] }
      - alertname: CisternSlotDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, resource_namespace: shop, pool: main }
            exp_annotations:
              summary: Pool shop/main has a slot that does not come up.
  - name: CisternSlotDown is quiet when a slot is fenced
    interval: 1m
    input_series:
      - series: 'cistern_operator_slots{resource_namespace="shop", pool="main", state="Down"}'
        values: 0x30
      - series: 'cistern_operator_slots{resource_namespace="shop", pool="main", state="Fenced"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternSlotDown, eval_time: 12m, exp_alerts: [] }

  - name: CisternDebtsOutstanding fires when every slot is up
    interval: 1m
    input_series:
      - series: 'cistern_operator_slots_owed{resource_namespace="shop", pool="main"}'
        values: 1x30
      - series: 'cistern_operator_slots{resource_namespace="shop", pool="main", state="Up"}'
        values: 3x30
      - series: 'cistern_operator_slots{resource_namespace="shop", pool="main", state="Down"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternDebtsOutstanding, eval_time: 9m, exp_alerts: [] }
      - alertname: CisternDebtsOutstanding
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, resource_namespace: shop, pool: main }
            exp_annotations:
              summary: Pool shop/main has a slot that is up but still owed deletes.
  - name: CisternDebtsOutstanding is quiet when the slot is down
    interval: 1m
    input_series:
      - series: 'cistern_operator_slots_owed{resource_namespace="shop", pool="main"}'
        values: 1x30
      - series: 'cistern_operator_slots{resource_namespace="shop", pool="main", state="Down"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternDebtsOutstanding, eval_time: 12m, exp_alerts: [] }

  - name: CisternChangeStuck fires when it does not end
    interval: 1m
    input_series:
      - series: 'cistern_operator_pool_progressing{resource_namespace="shop", pool="main"}'
        values: 1x70
    alert_rule_test:
      - { alertname: CisternChangeStuck, eval_time: 59m, exp_alerts: [] }
      - alertname: CisternChangeStuck
        eval_time: 62m
        exp_alerts:
          - exp_labels: { severity: warning, resource_namespace: shop, pool: main }
            exp_annotations:
              summary: Pool shop/main has been changing for an hour.
  - name: CisternChangeStuck is quiet when it ends within the hour
    interval: 1m
    input_series:
      - series: 'cistern_operator_pool_progressing{resource_namespace="shop", pool="main"}'
        values: 1x50 0x19
    alert_rule_test:
      - { alertname: CisternChangeStuck, eval_time: 62m, exp_alerts: [] }

  - name: CisternItemsLost fires for half an hour after a loss
    interval: 1m
    input_series:
      - series: 'cistern_operator_pool_items_kept{resource_namespace="shop", pool="main"}'
        values: 1x40 0x60
    alert_rule_test:
      - alertname: CisternItemsLost
        eval_time: 45m
        exp_alerts:
          - exp_labels: { severity: warning, resource_namespace: shop, pool: main }
            exp_annotations:
              summary: Pool shop/main left items behind in a copy or an eviction.
      - { alertname: CisternItemsLost, eval_time: 80m, exp_alerts: [] }
  - name: CisternItemsLost is quiet while every item is kept
    interval: 1m
    input_series:
      - series: 'cistern_operator_pool_items_kept{resource_namespace="shop", pool="main"}'
        values: 1x60
    alert_rule_test:
      - { alertname: CisternItemsLost, eval_time: 45m, exp_alerts: [] }

  - name: CisternOldServersStillInUse fires when clients stay
    interval: 1m
    input_series:
      - series: 'cistern_operator_adoption_shared{resource_namespace="shop", pool="main"}'
        values: 1x10
    alert_rule_test:
      - alertname: CisternOldServersStillInUse
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, resource_namespace: shop, pool: main }
            exp_annotations:
              summary: Pool shop/main misses the deletes of clients that still use the old servers.
  - name: CisternOldServersStillInUse is quiet when the last client leaves soon
    interval: 1m
    input_series:
      - series: 'cistern_operator_adoption_shared{resource_namespace="shop", pool="main"}'
        values: 1 1 0x10
    alert_rule_test:
      - { alertname: CisternOldServersStillInUse, eval_time: 4m, exp_alerts: [] }

  - name: CisternClusterOutOfService fires when it stays out
    interval: 1m
    input_series:
      - series: 'cistern_operator_cluster_in_service{resource_namespace="shop", cluster="a"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternClusterOutOfService, eval_time: 14m, exp_alerts: [] }
      - alertname: CisternClusterOutOfService
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning, resource_namespace: shop, cluster: a }
            exp_annotations:
              summary: Cluster shop/a is out of service.
  - name: CisternClusterOutOfService is quiet when it returns
    interval: 1m
    input_series:
      - series: 'cistern_operator_cluster_in_service{resource_namespace="shop", cluster="a"}'
        values: 0x10 1x19
    alert_rule_test:
      - { alertname: CisternClusterOutOfService, eval_time: 17m, exp_alerts: [] }

  - name: CisternClusterHasNoRouter fires when only a namesake in another namespace has one
    interval: 1m
    input_series:
      - series: 'cistern_operator_cluster_in_service{resource_namespace="shop", cluster="a"}'
        values: 1x30
      - series: 'cistern_router_connections{namespace="blog", cluster="a", pod="r"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternClusterHasNoRouter, eval_time: 4m, exp_alerts: [] }
      - alertname: CisternClusterHasNoRouter
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, resource_namespace: shop, cluster: a }
            exp_annotations:
              summary: No router of cluster shop/a answers.
  - name: CisternClusterHasNoRouter is quiet when it has an idle router
    interval: 1m
    input_series:
      - series: 'cistern_operator_cluster_in_service{resource_namespace="shop", cluster="a"}'
        values: 1x30
      - series: 'cistern_router_connections{namespace="shop", cluster="a", pod="r"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternClusterHasNoRouter, eval_time: 7m, exp_alerts: [] }

  - name: CisternRouterWithoutEtcd fires when one of two cannot
    interval: 1m
    input_series:
      - series: 'cistern_router_etcd_up{namespace="shop", cluster="a", pod="r"}'
        values: 0x30
      - series: 'cistern_router_etcd_up{namespace="shop", cluster="a", pod="s"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternRouterWithoutEtcd, eval_time: 4m, exp_alerts: [] }
      - alertname: CisternRouterWithoutEtcd
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, namespace: shop, cluster: a }
            exp_annotations:
              summary: A router of cluster shop/a cannot reach etcd.
  - name: CisternRouterWithoutEtcd is quiet when it can
    interval: 1m
    input_series:
      - series: 'cistern_router_etcd_up{namespace="shop", cluster="a", pod="r"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternRouterWithoutEtcd, eval_time: 7m, exp_alerts: [] }

  - name: CisternRouterIsolated fires when it stays so
    interval: 1m
    input_series:
      - series: 'cistern_router_isolated{namespace="shop", cluster="a", pod="r"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternRouterIsolated, eval_time: 1m, exp_alerts: [] }
      - alertname: CisternRouterIsolated
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, namespace: shop, cluster: a, pod: r }
            exp_annotations:
              summary: Router shop/r reaches neither etcd nor most cache nodes.
  - name: CisternRouterIsolated is quiet when it was so for a moment
    interval: 1m
    input_series:
      - series: 'cistern_router_isolated{namespace="shop", cluster="a", pod="r"}'
        values: 0 0 0 0 1 0x25
    alert_rule_test:
      - { alertname: CisternRouterIsolated, eval_time: 4m, exp_alerts: [] }

  - name: CisternRouterCutOff fires when it stays so
    interval: 1m
    input_series:
      - series: 'cistern_router_cut_off{namespace="shop", cluster="a", pod="r"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternRouterCutOff, eval_time: 1m, exp_alerts: [] }
      - alertname: CisternRouterCutOff
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning, namespace: shop, cluster: a, pod: r }
            exp_annotations:
              summary: Router shop/r cannot reach a cache node that other routers can.
  - name: CisternRouterCutOff is quiet when it was so for a moment
    interval: 1m
    input_series:
      - series: 'cistern_router_cut_off{namespace="shop", cluster="a", pod="r"}'
        values: 0 0 0 0 1 0x25
    alert_rule_test:
      - { alertname: CisternRouterCutOff, eval_time: 4m, exp_alerts: [] }

  - name: CisternClientErrors fires when 1.1% fail
    interval: 1m
    input_series:
      - series: 'cistern_router_errors_total{namespace="shop", cluster="a", pod="r"}'
        values: 0+11x30
      - series: 'cistern_router_requests_total{namespace="shop", cluster="a", pod="r", op="get"}'
        values: 0+600x30
      - series: 'cistern_router_requests_total{namespace="shop", cluster="a", pod="r", op="store"}'
        values: 0+400x30
    alert_rule_test:
      - { alertname: CisternClientErrors, eval_time: 4m, exp_alerts: [] }
      - alertname: CisternClientErrors
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, namespace: shop, cluster: a }
            exp_annotations:
              summary: Cluster shop/a answers over 1% of requests with an error.
  - name: CisternClientErrors is quiet when 0.9% fail
    interval: 1m
    input_series:
      - series: 'cistern_router_errors_total{namespace="shop", cluster="a", pod="r"}'
        values: 0+9x30
      - series: 'cistern_router_requests_total{namespace="shop", cluster="a", pod="r", op="get"}'
        values: 0+600x30
      - series: 'cistern_router_requests_total{namespace="shop", cluster="a", pod="r", op="store"}'
        values: 0+400x30
    alert_rule_test:
      - { alertname: CisternClientErrors, eval_time: 7m, exp_alerts: [] }

  - name: CisternGutterShareHigh fires when 11% go there
    interval: 1m
    input_series:
      - series: 'cistern_router_gutter_requests_total{namespace="shop", cluster="a", pod="r"}'
        values: 0+110x30
      - series: 'cistern_router_requests_total{namespace="shop", cluster="a", pod="r", op="get"}'
        values: 0+600x30
      - series: 'cistern_router_requests_total{namespace="shop", cluster="a", pod="r", op="store"}'
        values: 0+400x30
    alert_rule_test:
      - { alertname: CisternGutterShareHigh, eval_time: 14m, exp_alerts: [] }
      - alertname: CisternGutterShareHigh
        eval_time: 17m
        exp_alerts:
          - exp_labels: { severity: warning, namespace: shop, cluster: a }
            exp_annotations:
              summary: Cluster shop/a sends over 10% of requests to a gutter.
  - name: CisternGutterShareHigh is quiet when 9% go there
    interval: 1m
    input_series:
      - series: 'cistern_router_gutter_requests_total{namespace="shop", cluster="a", pod="r"}'
        values: 0+90x30
      - series: 'cistern_router_requests_total{namespace="shop", cluster="a", pod="r", op="get"}'
        values: 0+600x30
      - series: 'cistern_router_requests_total{namespace="shop", cluster="a", pod="r", op="store"}'
        values: 0+400x30
    alert_rule_test:
      - { alertname: CisternGutterShareHigh, eval_time: 17m, exp_alerts: [] }

  - name: CisternSpoolOverflowed fires when one has just overflowed
    interval: 1m
    input_series:
      - series: 'cistern_router_spool_overflows_total{namespace="shop", cluster="a", pod="r"}'
        values: 0 1x29
    alert_rule_test:
      - { alertname: CisternSpoolOverflowed, eval_time: 0m, exp_alerts: [] }
      - alertname: CisternSpoolOverflowed
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: warning, namespace: shop, cluster: a }
            exp_annotations:
              summary: A spool of cluster shop/a overflowed, so its slot comes back empty.
  - name: CisternSpoolOverflowed is quiet when one did long ago
    interval: 1m
    input_series:
      - series: 'cistern_router_spool_overflows_total{namespace="shop", cluster="a", pod="r"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternSpoolOverflowed, eval_time: 2m, exp_alerts: [] }

  - name: CisternInvalidatorFailing fires when it is unready
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_ready{namespace="shop", region="west", database="db"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternInvalidatorFailing, eval_time: 2m, exp_alerts: [] }
      - alertname: CisternInvalidatorFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, namespace: shop, region: west, database: db }
            exp_annotations:
              summary: The invalidator of shop/west/db is not following its database.
  - name: CisternInvalidatorFailing fires when it does not answer
    interval: 1m
    input_series:
      - series: 'up{namespace="shop", region="west", database="db", job="cistern-invalidator"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternInvalidatorFailing, eval_time: 2m, exp_alerts: [] }
      - alertname: CisternInvalidatorFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, namespace: shop, region: west, database: db }
            exp_annotations:
              summary: The invalidator of shop/west/db is not following its database.
  - name: CisternInvalidatorFailing is quiet when it is ready
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_ready{namespace="shop", region="west", database="db"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternInvalidatorFailing, eval_time: 5m, exp_alerts: [] }

  - name: CisternInvalidatorLagging fires when the lag is 31 s
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_lag_seconds{namespace="shop", region="west", database="db", cluster="a"}'
        values: 31x30
    alert_rule_test:
      - { alertname: CisternInvalidatorLagging, eval_time: 4m, exp_alerts: [] }
      - alertname: CisternInvalidatorLagging
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, namespace: shop, region: west, database: db, cluster: a }
            exp_annotations:
              summary: Deletes from shop/west/db reach cluster a over 30 s late.
  - name: CisternInvalidatorLagging is quiet when the lag is 29 s
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_lag_seconds{namespace="shop", region="west", database="db", cluster="a"}'
        values: 29x30
    alert_rule_test:
      - { alertname: CisternInvalidatorLagging, eval_time: 7m, exp_alerts: [] }

  - name: CisternInvalidationGap fires when one stays open
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_gap_open{namespace="shop", region="west", database="db", cluster="a"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternInvalidationGap, eval_time: 1m, exp_alerts: [] }
      - alertname: CisternInvalidationGap
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, namespace: shop, region: west, database: db }
            exp_annotations:
              summary: The keys of a change in shop/west/db could not be worked out.
  - name: CisternInvalidationGap is quiet when a flush has closed it
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_gap_open{namespace="shop", region="west", database="db", cluster="a"}'
        values: 0x18 1 0x10
    alert_rule_test:
      - { alertname: CisternInvalidationGap, eval_time: 20m, exp_alerts: [] }

  - name: CisternGapsKeepFlushing fires when there is a flush each minute
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_flushes_total{namespace="shop", region="west", database="db", cluster="a"}'
        values: 0+1x30
    alert_rule_test:
      - { alertname: CisternGapsKeepFlushing, eval_time: 2m, exp_alerts: [] }
      - alertname: CisternGapsKeepFlushing
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, namespace: shop, region: west, database: db }
            exp_annotations:
              summary: Gaps in shop/west/db have flushed a cluster over 5 times in an hour.
  - name: CisternGapsKeepFlushing is quiet when there was one
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_flushes_total{namespace="shop", region="west", database="db", cluster="a"}'
        values: 0 1x29
    alert_rule_test:
      - { alertname: CisternGapsKeepFlushing, eval_time: 20m, exp_alerts: [] }

  - name: CisternSlotHoldsWal fires when 3 GB are held
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_held_wal_bytes{namespace="shop", region="west", database="db"}'
        values: 3000000000x30
    alert_rule_test:
      - { alertname: CisternSlotHoldsWal, eval_time: 9m, exp_alerts: [] }
      - alertname: CisternSlotHoldsWal
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, namespace: shop, region: west, database: db }
            exp_annotations:
              summary: The replication slot of shop/west/db holds over 2 GiB of WAL.
  - name: CisternSlotHoldsWal is quiet when 2 GB are held
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_held_wal_bytes{namespace="shop", region="west", database="db"}'
        values: 2000000000x30
    alert_rule_test:
      - { alertname: CisternSlotHoldsWal, eval_time: 20m, exp_alerts: [] }

  - name: CisternDeletedValueRemained fires when one remained
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_samples_total{namespace="shop", region="west", database="db", cluster="a", result="remained"}'
        values: 0 1x29
    alert_rule_test:
      - { alertname: CisternDeletedValueRemained, eval_time: 0m, exp_alerts: [] }
      - alertname: CisternDeletedValueRemained
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, namespace: shop, cluster: a }
            exp_annotations:
              summary: Cluster shop/a still served a value 1 s after its delete.
  - name: CisternDeletedValueRemained is quiet when all were gone
    interval: 1m
    input_series:
      - series: 'cistern_invalidator_samples_total{namespace="shop", region="west", database="db", cluster="a", result="remained"}'
        values: 0x30
      - series: 'cistern_invalidator_samples_total{namespace="shop", region="west", database="db", cluster="a", result="gone"}'
        values: 0+9x30
    alert_rule_test:
      - { alertname: CisternDeletedValueRemained, eval_time: 2m, exp_alerts: [] }

  - name: CisternRegionNotReady fires when the condition stays false
    interval: 1m
    input_series:
      - series: 'cistern_operator_region_ready{resource_namespace="shop", region="west"}'
        values: 0x30
    alert_rule_test:
      - { alertname: CisternRegionNotReady, eval_time: 9m, exp_alerts: [] }
      - alertname: CisternRegionNotReady
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical, resource_namespace: shop, region: west }
            exp_annotations:
              summary: Region shop/west has an invalidator that is not running, or reports an error.
  - name: CisternRegionNotReady is quiet when it is ready
    interval: 1m
    input_series:
      - series: 'cistern_operator_region_ready{resource_namespace="shop", region="west"}'
        values: 1x30
    alert_rule_test:
      - { alertname: CisternRegionNotReady, eval_time: 12m, exp_alerts: [] }
