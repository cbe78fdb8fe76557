# Each alert has a runbook in docs/alerts.md, and tests in charts/tests/alerts.yaml.
# In the operator's metrics, `namespace` is its own and `resource_namespace` is the resource's.
groups:
  - name: cistern
    rules:
      - alert: CisternOperatorHasNoLeader
        expr: max by (namespace) (cistern_operator_leader) == 0 or absent(cistern_operator_leader)
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No operator is the leader, so failed nodes are not replaced.

      - alert: CisternOperatorWritesFailing
        expr: sum by (namespace) (rate(cistern_operator_errors_total[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The writes of the operator in {{ $labels.namespace }} to Kubernetes keep failing.

      - alert: CisternEtcdUnreachable
        expr: min by (resource_namespace) (cistern_operator_etcd_up) == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: The operator cannot reach etcd for namespace {{ $labels.resource_namespace }}.

      - alert: CisternTargetDown
        expr: up{job=~"cistern-(operator|cache-node|router|invalidator)"} == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Prometheus cannot scrape {{ $labels.namespace }}/{{ $labels.pod }}.

      - alert: CisternSlotDown
        expr: sum by (resource_namespace, pool) (cistern_operator_slots{state=~"Down|Starting"}) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Pool {{ $labels.resource_namespace }}/{{ $labels.pool }} has a slot that does not come up.

      - alert: CisternDebtsOutstanding
        expr: |-
          max by (resource_namespace, pool) (cistern_operator_slots_owed)
            > sum by (resource_namespace, pool) (cistern_operator_slots{state!="Up"})
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Pool {{ $labels.resource_namespace }}/{{ $labels.pool }} has a slot that is up but still owed deletes.

      - alert: CisternChangeStuck
        expr: max by (resource_namespace, pool) (cistern_operator_pool_progressing) == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: Pool {{ $labels.resource_namespace }}/{{ $labels.pool }} has been changing for an hour.

      - alert: CisternItemsLost
        expr: >-
          min by (resource_namespace, pool) (cistern_operator_pool_items_kept) == 0
          and min by (resource_namespace, pool) (cistern_operator_pool_items_kept offset 30m) == 1
        labels: { severity: warning }
        annotations:
          summary: Pool {{ $labels.resource_namespace }}/{{ $labels.pool }} left items behind in a copy or an eviction.

      - alert: CisternOldServersStillInUse
        expr: max by (resource_namespace, pool) (cistern_operator_adoption_shared) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Pool {{ $labels.resource_namespace }}/{{ $labels.pool }} misses the deletes of clients that still use the old servers.

      - alert: CisternClusterOutOfService
        expr: max by (resource_namespace, cluster) (cistern_operator_cluster_in_service) == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Cluster {{ $labels.resource_namespace }}/{{ $labels.cluster }} is out of service.

      - alert: CisternClusterHasNoRouter
        expr: |-
          max by (resource_namespace, cluster) (cistern_operator_cluster_in_service) == 1
            unless on (resource_namespace, cluster)
            label_replace(cistern_router_connections, "resource_namespace", "$1", "namespace", "(.*)")
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No router of cluster {{ $labels.resource_namespace }}/{{ $labels.cluster }} answers.

      - alert: CisternRouterWithoutEtcd
        expr: min by (namespace, cluster) (cistern_router_etcd_up) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A router of cluster {{ $labels.namespace }}/{{ $labels.cluster }} cannot reach etcd.

      - alert: CisternRouterIsolated
        expr: max by (namespace, cluster, pod) (cistern_router_isolated) == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Router {{ $labels.namespace }}/{{ $labels.pod }} reaches neither etcd nor most cache nodes.

      - alert: CisternRouterCutOff
        expr: max by (namespace, cluster, pod) (cistern_router_cut_off) == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Router {{ $labels.namespace }}/{{ $labels.pod }} cannot reach a cache node that other routers can.

      - alert: CisternClientErrors
        expr: |-
          sum by (namespace, cluster) (rate(cistern_router_errors_total[5m]))
            / sum by (namespace, cluster) (rate(cistern_router_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Cluster {{ $labels.namespace }}/{{ $labels.cluster }} answers over 1% of requests with an error.

      - alert: CisternGutterShareHigh
        expr: |-
          sum by (namespace, cluster) (rate(cistern_router_gutter_requests_total[5m]))
            / sum by (namespace, cluster) (rate(cistern_router_requests_total[5m])) > 0.1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Cluster {{ $labels.namespace }}/{{ $labels.cluster }} sends over 10% of requests to a gutter.

      - alert: CisternSpoolOverflowed
        expr: sum by (namespace, cluster) (increase(cistern_router_spool_overflows_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A spool of cluster {{ $labels.namespace }}/{{ $labels.cluster }} overflowed, so its slot comes back empty.

      - alert: CisternInvalidatorFailing
        expr: |-
          min by (namespace, region, database) (
            cistern_invalidator_ready or up{job="cistern-invalidator"} == 0
          ) == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: The invalidator of {{ $labels.namespace }}/{{ $labels.region }}/{{ $labels.database }} is not following its database.

      - alert: CisternRegionNotReady
        expr: min by (resource_namespace, region) (cistern_operator_region_ready) == 0
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: Region {{ $labels.resource_namespace }}/{{ $labels.region }} has an invalidator that is not running, or reports an error.

      - alert: CisternInvalidatorLagging
        expr: max by (namespace, region, database, cluster) (cistern_invalidator_lag_seconds) > 30
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Deletes from {{ $labels.namespace }}/{{ $labels.region }}/{{ $labels.database }} reach cluster {{ $labels.cluster }} over 30 s late.

      - alert: CisternInvalidationGap
        expr: max by (namespace, region, database) (cistern_invalidator_gap_open) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The keys of a change in {{ $labels.namespace }}/{{ $labels.region }}/{{ $labels.database }} could not be worked out.

      - alert: CisternGapsKeepFlushing
        expr: max by (namespace, region, database) (increase(cistern_invalidator_flushes_total[1h])) > 5
        labels: { severity: warning }
        annotations:
          summary: Gaps in {{ $labels.namespace }}/{{ $labels.region }}/{{ $labels.database }} have flushed a cluster over 5 times in an hour.

      - alert: CisternSlotHoldsWal
        expr: max by (namespace, region, database) (cistern_invalidator_held_wal_bytes) > 2 * 1024 ^ 3
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The replication slot of {{ $labels.namespace }}/{{ $labels.region }}/{{ $labels.database }} holds over 2 GiB of WAL.

      - alert: CisternDeletedValueRemained
        expr: sum by (namespace, cluster) (increase(cistern_invalidator_samples_total{result="remained"}[1h])) > 0
        labels: { severity: critical }
        annotations:
          summary: Cluster {{ $labels.namespace }}/{{ $labels.cluster }} still served a value 1 s after its delete.
