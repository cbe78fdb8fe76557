# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: pools.cistern.dev
spec:
  group: cistern.dev
  names:
    categories:
    - cistern
    kind: Pool
    plural: pools
    singular: pool
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.type
      name: Type
      type: string
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .spec.region
      name: Region
      priority: 1
      type: string
    - jsonPath: .status.up
      name: Up
      type: string
    - jsonPath: .spec.memory
      name: Memory
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A set of cache nodes, and the keys that they hold.
        properties:
          spec:
            description: A set of cache nodes.
            properties:
              adopt:
                description: >-
                  Memcached servers that hold the pool's keys today, and that it is to take over
                  from. Remove it to end that.
                nullable: true
                properties:
                  assumedTtl:
                    description: |-
                      The TTL of an item that is copied from a server which cannot tell the real one: a proxy, or memcached before
                      1.6.10. The default is 1m.
                    maxLength: 16
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a time from 1s to 720h, in ms, s, m or h
                      rule: >-
                        self.matches('^([0-9]{1,6}(ms|s|m|h))+$') && duration(self) >= duration('1s')
                        && duration(self) <= duration('720h')
                  hashing:
                    description: |-
                      How the clients choose a key's server, such as `libmemcached-ketama`. `cistern adopt` works it out. One server
                      needs none.
                    maxLength: 200
                    nullable: true
                    type: string
                  phase:
                    default: Forward
                    description: |-
                      `Forward`: every request goes to the old servers. `Move`: the pool's nodes serve, items are copied to them, and
                      writes also invalidate the old servers.
                    enum:
                    - Forward
                    - Move
                    type: string
                  revision:
                    description: |-
                      Raise it to change `servers` or `hashing`, or to adopt again after letting go. That declares that the servers
                      hold no old values. One that gains keys has missed their writes, so empty it first.
                    format: int32
                    minimum: 0.0
                    type: integer
                  servers:
                    description: |-
                      The old servers, in the clients' order, each as `HOST:PORT[:WEIGHT][ NAME]`. Routers connect to `HOST:PORT`.
                      Give `NAME` if the clients hash something else. One proxy's address can stand for a whole fleet. The list
                      and `hashing` can change only in phase `Forward`.
                    items:
                      maxLength: 600
                      pattern: ^[!-~]+:[0-9]+( [!-~]+)?$
                      type: string
                    maxItems: 500
                    minItems: 1
                    type: array
                  tlsSecret:
                    description: |-
                      Routers reach the old servers over TLS. The Secret has `ca.crt`, and `tls.crt` and `tls.key` if the servers ask
                      for a client's certificate.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                    type: string
                  tlsServerName:
                    description: >-
                      With `tlsSecret`, the name in the old servers' certificates. The default is
                      each one's `HOST`.
                    maxLength: 253
                    nullable: true
                    pattern: ^[-_.:A-Za-z0-9]+$
                    type: string
                required:
                - servers
                type: object
                x-kubernetes-validations:
                - fieldPath: .servers
                  message: "servers and hashing can change only in phase Forward: go back to that first"
                  rule: "(self.servers == oldSelf.servers && (has(self.hashing) ? self.hashing : '') == (has(oldSelf.hashing) ? oldSelf.hashing : '')) || (self.phase == 'Forward' && oldSelf.phase == 'Forward')"
                - fieldPath: .revision
                  message: "must rise with a change of servers or hashing: first empty the servers that gain keys, which have missed their writes"
                  rule: "(self.servers == oldSelf.servers && (has(self.hashing) ? self.hashing : '') == (has(oldSelf.hashing) ? oldSelf.hashing : '')) || (has(self.revision) && self.revision > (has(oldSelf.revision) ? oldSelf.revision : 0))"
                - fieldPath: .hashing
                  message: several servers need a hashing, which `cistern adopt` works out
                  rule: size(self.servers) == 1 || has(self.hashing)
                - fieldPath: .tlsServerName
                  message: needs tlsSecret
                  rule: has(self.tlsSecret) || !has(self.tlsServerName)
              affinity:
                description: As in a Pod. The operator's own preferences are added to it.
                nullable: true
                properties:
                  nodeAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            preference:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchFields:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - preference
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        properties:
                          nodeSelectorTerms:
                            items:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchFields:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                              type: object
                            type: array
                        required:
                        - nodeSelectorTerms
                        type: object
                    type: object
                  podAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            podAffinityTerm:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - podAffinityTerm
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            mismatchLabelKeys:
                              items:
                                type: string
                              type: array
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            namespaces:
                              items:
                                type: string
                              type: array
                            topologyKey:
                              type: string
                          required:
                          - topologyKey
                          type: object
                        type: array
                    type: object
                  podAntiAffinity:
                    properties:
                      preferredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            podAffinityTerm:
                              properties:
                                labelSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                matchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                mismatchLabelKeys:
                                  items:
                                    type: string
                                  type: array
                                namespaceSelector:
                                  properties:
                                    matchExpressions:
                                      items:
                                        properties:
                                          key:
                                            type: string
                                          operator:
                                            type: string
                                          values:
                                            items:
                                              type: string
                                            type: array
                                        required:
                                        - key
                                        - operator
                                        type: object
                                      type: array
                                    matchLabels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                  type: object
                                namespaces:
                                  items:
                                    type: string
                                  type: array
                                topologyKey:
                                  type: string
                              required:
                              - topologyKey
                              type: object
                            weight:
                              format: int32
                              type: integer
                          required:
                          - podAffinityTerm
                          - weight
                          type: object
                        type: array
                      requiredDuringSchedulingIgnoredDuringExecution:
                        items:
                          properties:
                            labelSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            matchLabelKeys:
                              items:
                                type: string
                              type: array
                            mismatchLabelKeys:
                              items:
                                type: string
                              type: array
                            namespaceSelector:
                              properties:
                                matchExpressions:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      operator:
                                        type: string
                                      values:
                                        items:
                                          type: string
                                        type: array
                                    required:
                                    - key
                                    - operator
                                    type: object
                                  type: array
                                matchLabels:
                                  additionalProperties:
                                    type: string
                                  type: object
                              type: object
                            namespaces:
                              items:
                                type: string
                              type: array
                            topologyKey:
                              type: string
                          required:
                          - topologyKey
                          type: object
                        type: array
                    type: object
                type: object
              annotations:
                additionalProperties:
                  type: string
                description: Annotations for the pods.
                nullable: true
                type: object
              cluster:
                description: The FrontendCluster that uses the pool.
                maxLength: 253
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be up to 40 lower-case letters, digits and dashes, and start with a letter
                  rule: size(self) <= 40 && self.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
                - message: "cannot be changed: make a new resource"
                  rule: self == oldSelf
              copyRate:
                description: |-
                  The most items a second that a resize, a roll-out or an adoption copies. Without it, the copy only yields
                  to clients.
                format: int32
                maximum: 1000000000.0
                minimum: 1.0
                nullable: true
                type: integer
              fenced:
                description: Slots to keep out of service. Their pods are left as they are, for inspection.
                items:
                  format: int32
                  minimum: 0.0
                  type: integer
                maxItems: 1000
                type: array
                x-kubernetes-list-type: set
              handoverTime:
                description: |-
                  How long a pod that is evicted may take to hand its items over. The default is 2m, and 20s for each GiB of
                  `memory`. The pod's grace period is this and the time that it takes to save its cache.
                maxLength: 16
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a time from 0s to 24h, in ms, s, m or h
                  rule: >-
                    self.matches('^([0-9]{1,6}(ms|s|m|h))+$') && duration(self) >= duration('0s')
                    && duration(self) <= duration('24h')
              image:
                description: The nodes' image. The default is the cluster's.
                maxLength: 512
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be an image reference, with no spaces
                  rule: self.matches('^[!-~]+$')
              imagePullSecrets:
                description: As in a Pod. The default is the chart's `imagePullSecrets`.
                items:
                  properties:
                    name:
                      type: string
                  required:
                  - name
                  type: object
                nullable: true
                type: array
              labels:
                additionalProperties:
                  type: string
                description: More labels for the pods. The operator's own take precedence.
                nullable: true
                type: object
              lastSetWins:
                default: false
                description: |-
                  Under `transparentLeases`, only a delete or a flush drops a set that follows a miss, and another client's write
                  does not. Clients that pool their connections need it, and so do session stores.
                type: boolean
              leaseTime:
                description: >-
                  How long a lease that a client asks for stands. Make it longer than the slowest
                  fill. The default is 10s.
                maxLength: 16
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a time from 1s to 1h, in ms, s, m or h
                  rule: >-
                    self.matches('^([0-9]{1,6}(ms|s|m|h))+$') && duration(self) >= duration('1s')
                    && duration(self) <= duration('1h')
              leaseWait:
                default: 70ms
                description: >-
                  How long readers wait under `transparentLeases`. Keep it under the clients'
                  time-out.
                maxLength: 16
                type: string
                x-kubernetes-validations:
                - message: must be a time from 1ms to 10s, in ms, s, m or h
                  rule: >-
                    self.matches('^([0-9]{1,6}(ms|s|m|h))+$') && duration(self) >= duration('1ms')
                    && duration(self) <= duration('10s')
              maxItemSize:
                default: 1Mi
                description: The largest item. It can be at most half of `memory`.
                maxLength: 16
                type: string
                x-kubernetes-validations:
                - message: >-
                    must be a size from 1Ki to 1Gi with a unit such as Mi or Gi (a small m means
                    thousandths of a byte)
                  rule: >-
                    self.matches('^[0-9]{1,7}([.][0-9]{1,3})?(Ki|Mi|Gi|Ti|k|M|G)$') &&
                    !quantity(self).isLessThan(quantity('1Ki')) && !quantity(self).isGreaterThan(quantity('1Gi'))
              maxTtl:
                description: The longest TTL in a Gutter pool. The default is 10s.
                maxLength: 16
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be a time from 1s to 24h, in ms, s, m or h
                  rule: >-
                    self.matches('^([0-9]{1,6}(ms|s|m|h))+$') && duration(self) >= duration('1s')
                    && duration(self) <= duration('24h')
              memory:
                default: 64Mi
                description: Each node's memory for items and index. The pod's limit is this and a margin.
                maxLength: 16
                type: string
                x-kubernetes-validations:
                - message: >-
                    must be a size from 8Mi to 1Ti with a unit such as Mi or Gi (a small m means
                    thousandths of a byte)
                  rule: >-
                    self.matches('^[0-9]{1,7}([.][0-9]{1,3})?(Ki|Mi|Gi|Ti|k|M|G)$') &&
                    !quantity(self).isLessThan(quantity('8Mi')) && !quantity(self).isGreaterThan(quantity('1Ti'))
              nodeSelector:
                additionalProperties:
                  type: string
                description: As in a Pod.
                nullable: true
                type: object
              nodes:
                default: 1
                description: >-
                  How many nodes the keys are spread over. A Replicated pool has this many for
                  each copy.
                format: int32
                maximum: 1000.0
                minimum: 1.0
                type: integer
              paused:
                default: false
                description: >-
                  Stops the operator from changing the pool's pods. Failed slots are still marked
                  down.
                type: boolean
              prefixes:
                description: The keys that the pool holds. Among a cluster's pools, the longest prefix wins.
                items:
                  maxLength: 64
                  pattern: ^[!-~]+$
                  type: string
                maxItems: 16
                type: array
                x-kubernetes-list-type: set
              priorityClassName:
                description: As in a Pod.
                nullable: true
                type: string
              region:
                description: >-
                  The Region of a Regional pool, or of the Gutter pool that stands in for
                  Regional pools.
                maxLength: 253
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be up to 40 lower-case letters, digits and dashes, and start with a letter
                  rule: size(self) <= 40 && self.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
                - message: "cannot be changed: make a new resource"
                  rule: self == oldSelf
              replication:
                description: The copies of a Replicated pool.
                nullable: true
                properties:
                  copies:
                    default: 2
                    description: How many copies of each item to keep.
                    format: int32
                    maximum: 5.0
                    minimum: 2.0
                    type: integer
                    x-kubernetes-validations:
                    - message: "cannot be changed: make a new resource"
                      rule: self == oldSelf
                  strategy:
                    default: WriteAnyReadAny
                    description: Which copy is read, and which are refilled after a write.
                    enum:
                    - WriteAnyReadAny
                    - WriteAllReadAny
                    - PrimaryWithWarmBackup
                    - PrimaryWithColdBackup
                    type: string
                type: object
              resources:
                description: >-
                  The container's requests and limits. Memory that is left out is worked out by
                  the operator.
                nullable: true
                properties:
                  claims:
                    items:
                      properties:
                        name:
                          type: string
                        request:
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  limits:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    type: object
                  requests:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    type: object
                type: object
              threads:
                default: 1
                description: Worker threads in each node.
                format: int32
                maximum: 256.0
                minimum: 1.0
                type: integer
              tolerations:
                description: As in a Pod.
                items:
                  properties:
                    effect:
                      type: string
                    key:
                      type: string
                    operator:
                      type: string
                    tolerationSeconds:
                      format: int64
                      type: integer
                    value:
                      type: string
                  type: object
                nullable: true
                type: array
              topologySpreadConstraints:
                description: As in a Pod.
                items:
                  properties:
                    labelSelector:
                      properties:
                        matchExpressions:
                          items:
                            properties:
                              key:
                                type: string
                              operator:
                                type: string
                              values:
                                items:
                                  type: string
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                          type: array
                        matchLabels:
                          additionalProperties:
                            type: string
                          type: object
                      type: object
                    matchLabelKeys:
                      items:
                        type: string
                      type: array
                    maxSkew:
                      format: int32
                      type: integer
                    minDomains:
                      format: int32
                      type: integer
                    nodeAffinityPolicy:
                      type: string
                    nodeTaintsPolicy:
                      type: string
                    topologyKey:
                      type: string
                    whenUnsatisfiable:
                      type: string
                  required:
                  - maxSkew
                  - topologyKey
                  - whenUnsatisfiable
                  type: object
                nullable: true
                type: array
              transparentLeases:
                default: false
                description: >-
                  Routers take a lease for a client that misses, and other readers wait for its
                  set.
                type: boolean
              type:
                description: |-
                  `Wildcard` holds the keys that no prefix claims. `Dedicated` holds its prefixes. `Replicated` holds several
                  copies of them. `Regional` holds them for all clusters of a region. `Gutter` stands in for failed nodes.
                enum:
                - Wildcard
                - Dedicated
                - Replicated
                - Regional
                - Gutter
                type: string
                x-kubernetes-validations:
                - message: "cannot be changed: make a new resource"
                  rule: self == oldSelf
              udp:
                default: false
                description: >-
                  The nodes also answer gets over UDP, from anyone who can reach them. Not with
                  the Region's `nodeTlsSecret`.
                type: boolean
              upgrade:
                default: PreferRollout
                description: |-
                  How the nodes take a new image. `Rollout` keeps every item, and needs room for one more pod. `InPlace` needs
                  none, and loses the items that are written meanwhile, such as counters and locks in use. `PreferRollout` goes in
                  place only after three minutes without room.
                enum:
                - PreferRollout
                - Rollout
                - InPlace
                type: string
            required:
            - type
            type: object
            x-kubernetes-validations:
            - fieldPath: .cluster
              message: this type of pool needs a cluster
              rule: self.type in ['Regional', 'Gutter'] || has(self.cluster)
            - fieldPath: .region
              message: a Regional pool needs a region
              rule: self.type != 'Regional' || has(self.region)
            - fieldPath: .cluster
              message: a Gutter pool needs a cluster or a region
              rule: self.type != 'Gutter' || has(self.cluster) || has(self.region)
            - fieldPath: .region
              message: give a cluster or a region, not both
              rule: "!(has(self.cluster) && has(self.region))"
            - fieldPath: .region
              message: "cannot be changed: make a new resource"
              rule: has(self.region) == has(oldSelf.region)
            - fieldPath: .prefixes
              message: this type of pool needs prefixes
              rule: >-
                self.type in ['Wildcard', 'Gutter'] || (has(self.prefixes) &&
                size(self.prefixes) > 0)
            - fieldPath: .prefixes
              message: a Wildcard or Gutter pool takes no prefixes
              rule: "!(self.type in ['Wildcard', 'Gutter'] && has(self.prefixes) && size(self.prefixes) > 0)"
            - fieldPath: .replication
              message: a Replicated pool needs replication
              rule: self.type != 'Replicated' || has(self.replication)
            - fieldPath: .replication
              message: only a Replicated pool takes replication
              rule: self.type == 'Replicated' || !has(self.replication)
            - fieldPath: .nodes
              message: nodes times copies can be at most 1000
              rule: "!has(self.replication) || self.nodes * self.replication.copies <= 1000"
            - fieldPath: .maxTtl
              message: only a Gutter pool takes maxTtl
              rule: self.type == 'Gutter' || !has(self.maxTtl)
            - fieldPath: .adopt
              message: set this on the pool that is to hold the keys
              rule: self.type != 'Gutter' || !has(self.adopt)
            - fieldPath: .transparentLeases
              message: set this on the pools that the gutter stands in for
              rule: self.type != 'Gutter' || !self.transparentLeases
            - fieldPath: .maxItemSize
              message: can be at most half of memory
              rule: "!(isQuantity(self.memory) && isQuantity(self.maxItemSize)) || quantity(self.memory).isLessThan(quantity('8Mi')) || !quantity(self.maxItemSize).add(quantity(self.maxItemSize)).isGreaterThan(quantity(self.memory))"
          status:
            nullable: true
            properties:
              adoption:
                description: How far `spec.adopt` has got.
                nullable: true
                properties:
                  assumedTtl:
                    description: The `assumedTtl` in use.
                    maxLength: 16
                    nullable: true
                    type: string
                  bypassed:
                    description: >-
                      Other clients have written to them since then, with the same effect. The nodes
                      may hold old values.
                    type: boolean
                  copy:
                    description: The bulk copy that is under way, or else the last.
                    nullable: true
                    properties:
                      copied:
                        default: 0
                        description: The items that have reached their new owners.
                        format: int64
                        minimum: 0.0
                        type: integer
                      evicted:
                        default: 0
                        description: The items that the new owners evicted meanwhile.
                        format: int64
                        minimum: 0.0
                        type: integer
                      evictionsBefore:
                        description: The new owners' count of evictions when the copy began.
                        format: int64
                        minimum: 0.0
                        type: integer
                      expected:
                        description: The items on the slots that the change removes, when the copy began.
                        format: int64
                        minimum: 0.0
                        type: integer
                      givenUp:
                        default: 0
                        description: The items that were left behind, since a node failed, or time or room ran out.
                        format: int64
                        minimum: 0.0
                        type: integer
                      hurried:
                        description: >-
                          The copy ignores `copyRate` and does not rest, since an evicted pod of the
                          region is waiting for its turn.
                        type: boolean
                      left:
                        default: 0
                        description: An estimate of those still to go.
                        format: int64
                        minimum: 0.0
                        type: integer
                      unread:
                        description: The old owners whose items could not even be counted.
                        format: int64
                        minimum: 0.0
                        type: integer
                      updatedAt:
                        description: When the counts were last written.
                        format: date-time
                        nullable: true
                        type: string
                    type: object
                  copyEnded:
                    description: The bulk copy has ended.
                    type: boolean
                  hashing:
                    description: The `hashing` in use.
                    nullable: true
                    type: string
                  interrupted:
                    description: An old server was down when the copy ended, so it runs again once all are back.
                    type: boolean
                  newConnections:
                    description: |-
                      About how many connections others have made to them in the last minute. Health checks make them, and so do
                      clients that connect for each request, which `otherClients` misses.
                    format: int32
                    minimum: 0.0
                    type: integer
                  otherClients:
                    description: >-
                      The connections to the old servers that are not routers', summed. It is unset
                      while no server tells.
                    format: int32
                    minimum: 0.0
                    nullable: true
                    type: integer
                  recalledAt:
                    description: When a return to `Forward` was asked for, until it begins.
                    format: date-time
                    nullable: true
                    type: string
                  revision:
                    description: The `revision` in use.
                    format: int32
                    minimum: 0.0
                    type: integer
                  servers:
                    description: >-
                      The old servers that routers use. They outlast `spec.adopt`, until the last
                      step.
                    items:
                      type: string
                    type: array
                  shared:
                    description: >-
                      Another cluster has used the old servers since the move began, so a return
                      copies nothing back.
                    type: boolean
                  since:
                    description: When the step began.
                    format: date-time
                    type: string
                  step:
                    description: |-
                      `Forwarding` and `Moving` last, as the spec's two phases. The others are steps from one to the other, and
                      `Released` is the end.
                    enum:
                    - Joining
                    - Forwarding
                    - Emptying
                    - Announced
                    - Moving
                    - Moved
                    - ReturnAnnounced
                    - Returning
                    - Returned
                    - Released
                    type: string
                  tlsSecret:
                    description: The `tlsSecret` in use.
                    nullable: true
                    type: string
                  tlsServerName:
                    description: The `tlsServerName` in use.
                    nullable: true
                    type: string
                  writes:
                    additionalProperties:
                      format: int64
                      minimum: 0.0
                      type: integer
                    description: >-
                      Each old server's count of writes and deletes, which routers do not raise in
                      phase `Move`.
                    type: object
                required:
                - servers
                - since
                - step
                type: object
              change:
                description: The change of slots or prefixes that is under way.
                nullable: true
                properties:
                  handover:
                    description: >-
                      It moves slots off pods that are going, or are in the wrong place, and not
                      because the spec has changed.
                    type: boolean
                  phase:
                    description: |-
                      `Preparing`: new pods start. `Announced`: writes invalidate old and new owners. `Copying`: reads move, and
                      items are copied. `Moved`: copying has stopped. `Dropping`: old owners drop what they no longer own.
                    enum:
                    - Preparing
                    - Announced
                    - Copying
                    - Moved
                    - Dropping
                    type: string
                  prefixes:
                    description: The prefixes afterwards. It is unset if the pool is being removed.
                    items:
                      type: string
                    nullable: true
                    type: array
                  since:
                    description: When the phase began.
                    format: date-time
                    type: string
                required:
                - phase
                - since
                type: object
              conditions:
                description: |-
                  `Ready`: the pool is as the spec says, and every slot serves. `Degraded`: a slot does not, and why.
                  `Progressing`: a resize, roll-out or upgrade is under way or waiting. `ItemsKept`: no copy or eviction has
                  lost items in the last hour. With `adopt`, `Adopted`: the copy is complete. `OtherClients`: the old servers
                  have clients besides the routers.
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              copy:
                description: The bulk copy that is under way, or else the last.
                nullable: true
                properties:
                  copied:
                    default: 0
                    description: The items that have reached their new owners.
                    format: int64
                    minimum: 0.0
                    type: integer
                  evicted:
                    default: 0
                    description: The items that the new owners evicted meanwhile.
                    format: int64
                    minimum: 0.0
                    type: integer
                  evictionsBefore:
                    description: The new owners' count of evictions when the copy began.
                    format: int64
                    minimum: 0.0
                    type: integer
                  expected:
                    description: The items on the slots that the change removes, when the copy began.
                    format: int64
                    minimum: 0.0
                    type: integer
                  givenUp:
                    default: 0
                    description: The items that were left behind, since a node failed, or time or room ran out.
                    format: int64
                    minimum: 0.0
                    type: integer
                  hurried:
                    description: >-
                      The copy ignores `copyRate` and does not rest, since an evicted pod of the
                      region is waiting for its turn.
                    type: boolean
                  left:
                    default: 0
                    description: An estimate of those still to go.
                    format: int64
                    minimum: 0.0
                    type: integer
                  unread:
                    description: The old owners whose items could not even be counted.
                    format: int64
                    minimum: 0.0
                    type: integer
                  updatedAt:
                    description: When the counts were last written.
                    format: date-time
                    nullable: true
                    type: string
                type: object
              hitPercent:
                description: >-
                  The hit rate, and what it would be with other memory. It is unset with under
                  1,000 gets in about ten minutes.
                nullable: true
                properties:
                  atDouble:
                    default: 0.0
                    description: The share with twice `memory`.
                    format: double
                    type: number
                  atHalf:
                    default: 0.0
                    description: The share to expect with half of `memory`.
                    format: double
                    type: number
                  atQuadruple:
                    default: 0.0
                    description: The share with four times `memory`.
                    format: double
                    type: number
                  now:
                    default: 0.0
                    description: The share of gets that hit.
                    format: double
                    type: number
                  updatedAt:
                    description: When they last changed, which is at most twice a minute.
                    format: date-time
                    nullable: true
                    type: string
                type: object
              inPlaceImage:
                description: The image that the nodes are taking in place, since a roll-out found no room.
                nullable: true
                type: string
              itemsLostAt:
                description: When a copy or an eviction last lost items.
                format: date-time
                nullable: true
                type: string
              nodes:
                default: 0
                description: The nodes in service, for each copy.
                format: int32
                minimum: 0.0
                type: integer
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
              prefixes:
                description: >-
                  The prefixes that routers send to the pool. It is unset until the pool is in
                  the server map.
                items:
                  type: string
                nullable: true
                type: array
              selector:
                description: >-
                  The label selector of those nodes' pods, which are the first copy's in a
                  Replicated pool.
                nullable: true
                type: string
              slots:
                description: The pool's slots, with any that a change is adding.
                items:
                  properties:
                    address:
                      description: The node's address.
                      nullable: true
                      type: string
                    avoid:
                      description: Kubernetes nodes that the pod must stay off.
                      items:
                        type: string
                      type: array
                    failures:
                      description: Recent failures. Each makes the slot prove its health for longer.
                      format: int32
                      minimum: 0.0
                      type: integer
                    generation:
                      description: Tells a slot from the one that it replaces in a roll-out.
                      format: int32
                      minimum: 0.0
                      type: integer
                    heldUp:
                      description: >-
                        The pod is waiting for a machine or an image, so its time to start has not
                        begun.
                      type: boolean
                    identity:
                      description: Names the node's contents, in hexadecimal.
                      nullable: true
                      type: string
                    image:
                      description: The pod's image.
                      type: string
                    launched:
                      description: The pod has been seen, so if it is missing it has been deleted.
                      type: boolean
                    lodging:
                      description: >-
                        The pod is a gutter's. It holds the slot's items until there is room for a pod
                        of the slot's own.
                      type: boolean
                    membership:
                      description: Set if the change under way adds or removes the slot.
                      enum:
                      - Joining
                      - Leaving
                      - null
                      nullable: true
                      type: string
                    number:
                      description: With `n` copies, each run of `n` numbers holds the same keys.
                      format: int32
                      minimum: 0.0
                      type: integer
                    pod:
                      description: The slot's pod.
                      type: string
                    podSince:
                      description: When that pod was asked for, and then when it was first seen.
                      format: date-time
                      nullable: true
                      type: string
                    rank:
                      description: >-
                        Among copies, the lowest that stands takes the writes. An emptied copy goes
                        last.
                      format: int32
                      minimum: 0.0
                      type: integer
                    reason:
                      description: Why the slot is not up.
                      nullable: true
                      type: string
                    repairs:
                      description: Recent replacements. Each lengthens the wait before the next.
                      format: int32
                      minimum: 0.0
                      type: integer
                    since:
                      description: When the state last changed.
                      format: date-time
                      nullable: true
                      type: string
                    state:
                      description: Only a slot that is `Up` is read from.
                      enum:
                      - Starting
                      - Up
                      - Down
                      - Fenced
                      type: string
                    template:
                      description: A hash of the settings that the pod was made with.
                      type: string
                    upgradingFrom:
                      description: "Set during an upgrade: the container's restart count before it."
                      format: int32
                      minimum: 0.0
                      nullable: true
                      type: integer
                    zone:
                      description: The zone of the pod's machine.
                      nullable: true
                      type: string
                  required:
                  - image
                  - number
                  - pod
                  - state
                  - template
                  type: object
                type: array
              spreadFailedAt:
                description: >-
                  When a slot last failed to find room in a zone of its own. The next try is ten
                  minutes later.
                format: date-time
                nullable: true
                type: string
              up:
                description: Slots that are up, of all.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Pool
        type: object
        x-kubernetes-validations:
        - message: >-
            metadata.name must be up to 40 lower-case letters, digits and dashes, and start
            with a letter
          rule: >-
            size(self.metadata.name) <= 40 &&
            self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      scale:
        labelSelectorPath: .status.selector
        specReplicasPath: .spec.nodes
        statusReplicasPath: .status.nodes
      status: {}
