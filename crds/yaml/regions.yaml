# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: regions.cistern.dev
spec:
  group: cistern.dev
  names:
    categories:
    - cistern
    kind: Region
    plural: regions
    singular: region
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.role
      name: Role
      type: string
    - jsonPath: .status.clusters
      name: Clusters
      type: integer
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          A set of frontend clusters that share databases, regional pools and one
          disruption budget.
        properties:
          spec:
            description: >-
              A set of frontend clusters that share databases, regional pools and one
              disruption budget.
            properties:
              broadcastDeletes:
                default: true
                description: Whether a delete goes on to the region's other clusters. A plain set never does.
                type: boolean
              databases:
                description: >-
                  The databases whose logs invalidate the region's clusters. Each gets an
                  invalidator.
                items:
                  properties:
                    acknowledgedGap:
                      description: Closes the gap that has this id in the status.
                      maxLength: 64
                      minLength: 1
                      nullable: true
                      type: string
                    caSecret:
                      description: >-
                        A Secret with the key `ca.crt`. With it, the connection uses TLS and the
                        server's certificate is checked.
                      maxLength: 253
                      minLength: 1
                      nullable: true
                      type: string
                    credentialsSecret:
                      description: A Secret with the keys `username` and `password`.
                      maxLength: 253
                      minLength: 1
                      type: string
                    database:
                      description: The PostgreSQL database that has the publication `cistern`.
                      maxLength: 63
                      minLength: 1
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: "cannot be changed: give the entry a new name too"
                        rule: self == oldSelf
                    engine:
                      default: MySQL
                      description: "`MySQL`, which covers MariaDB, or `PostgreSQL`."
                      enum:
                      - MySQL
                      - PostgreSQL
                      maxLength: 16
                      type: string
                      x-kubernetes-validations:
                      - message: "cannot be changed: give the entry a new name too"
                        rule: self == oldSelf
                    flushInterval:
                      description: "The least time between flushes of a cluster by `onGap: Flush`. The default is `1m`."
                      maxLength: 16
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: must be a time from 1s to 24h, in ms, s, m or h
                        rule: >-
                          self.matches('^([0-9]{1,6}(ms|s|m|h))+$') && duration(self) >= duration('1s')
                          && duration(self) <= duration('24h')
                    host:
                      description: The name or address of this region's own server. It may move to a promoted one.
                      maxLength: 253
                      pattern: ^[-.:0-9A-Za-z]+$
                      type: string
                    ignoreComments:
                      description: >-
                        Use the rules alone, and no comments or messages. A statement whose text is not
                        logged is then no gap.
                      type: boolean
                    maxHeldWal:
                      description: |-
                        For PostgreSQL: a position that holds this much WAL and has not moved for a minute is given up, which is a gap.
                        The default is `4Gi`.
                      maxLength: 16
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: >-
                          must be a size from 16Mi to 16Ti with a unit such as Mi or Gi (a small m means
                          thousandths of a byte)
                        rule: >-
                          self.matches('^[0-9]{1,7}([.][0-9]{1,3})?(Ki|Mi|Gi|Ti|k|M|G)$') &&
                          !quantity(self).isLessThan(quantity('16Mi')) &&
                          !quantity(self).isGreaterThan(quantity('16Ti'))
                    name:
                      description: Names the invalidator and its checkpoint.
                      maxLength: 20
                      pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    onGap:
                      description: |-
                        What to do about a gap, which is a change whose keys are not known. `Report`, the default, keeps the condition
                        `InvalidationGap` until it is acknowledged. `Flush` empties the prefixes of that table's rules, or else the
                        pools.
                      enum:
                      - Report
                      - Flush
                      type: string
                    port:
                      description: Its port. The default is 3306, or 5432 for PostgreSQL.
                      format: int32
                      maximum: 65535.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    replay:
                      description: An order to send the deletes again from an earlier point.
                      nullable: true
                      properties:
                        from:
                          description: >-
                            A position in the log, a UTC time such as `2026-01-31T09:00:00Z`, `oldest` or
                            `end`.
                          maxLength: 1024
                          minLength: 1
                          type: string
                        id:
                          description: Any text. Each id is obeyed once.
                          maxLength: 64
                          minLength: 1
                          type: string
                      required:
                      - from
                      - id
                      type: object
                    rules:
                      description: Keys to delete when a row changes, such as `shop.users=user:{id}`.
                      items:
                        maxLength: 512
                        pattern: ^[^ =.]+[.][^ =]+=.+$
                        type: string
                      maxItems: 256
                      type: array
                  required:
                  - credentialsSecret
                  - host
                  - name
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .database
                    message: "must be set with engine: PostgreSQL, and only then"
                    rule: has(self.database) == (self.engine == 'PostgreSQL')
                  - fieldPath: .maxHeldWal
                    message: "is only for engine: PostgreSQL"
                    rule: "!has(self.maxHeldWal) || self.engine == 'PostgreSQL'"
                  - fieldPath: .ignoreComments
                    message: needs rules, or nothing would be deleted
                    rule: "!has(self.ignoreComments) || !self.ignoreComments || (has(self.rules) && size(self.rules) > 0)"
                maxItems: 64
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              invalidators:
                description: Settings for the invalidators' pods.
                properties:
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
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: As in a Pod.
                    nullable: true
                    type: object
                  priorityClassName:
                    description: As in a Pod.
                    nullable: true
                    type: string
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
                type: object
              literalKeys:
                default: false
                description: |-
                  Keys mean only themselves: `/region/cluster/` is no routing prefix, and `|#|` does not end the part that is
                  hashed. It decides where keys go, so it can be set only when the Region is created.
                type: boolean
                x-kubernetes-validations:
                - message: "cannot be changed: make a new resource"
                  rule: self == oldSelf
              maxUnavailable:
                default: 1
                description: |-
                  The disruption budget. While this many of the region's slots are out of service, or any of another
                  pool's, no roll-out or resize starts, and no more than this many pods that may still hold items are replaced at
                  one time. An upgrade always takes one node at a time.
                format: int32
                maximum: 1000.0
                minimum: 1.0
                type: integer
              role:
                default: Primary
                description: >-
                  Whether the region's databases take writes (`Primary`) or follow another
                  region's (`Replica`).
                enum:
                - Primary
                - Replica
                type: string
              security:
                description: >-
                  TLS and passwords for all the region's clusters. They are alike, since one may
                  take another's clients.
                properties:
                  clientTlsSecret:
                    description: |-
                      A Secret with `tls.crt`, `tls.key` and `ca.crt`. With it, routers take only TLS. The certificate must name each
                      cluster's Service as `NAME.NAMESPACE`, and as clients write it.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  nodeTlsSecret:
                    description: |-
                      A Secret with `tls.crt`, `tls.key` and `ca.crt`, for the name `cistern-node`. With it, routers and nodes use
                      mutual TLS. It can be set only when the Region is created.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  passwordSecret:
                    description: >-
                      A Secret with the key `password`, which clients must then give. During a
                      rotation it can have one on each line.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                type: object
            type: object
            x-kubernetes-validations:
            - fieldPath: .security.nodeTlsSecret
              message: "cannot be changed: rotate the Secret's contents instead"
              rule: "(has(self.security) && has(self.security.nodeTlsSecret) ? self.security.nodeTlsSecret : '') == (has(oldSelf.security) && has(oldSelf.security.nodeTlsSecret) ? oldSelf.security.nodeTlsSecret : '')"
            - fieldPath: .broadcastDeletes
              message: must stay on in a Region with literalKeys
              rule: "!self.literalKeys || self.broadcastDeletes"
          status:
            nullable: true
            properties:
              clusters:
                description: How many frontend clusters name the region.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
              conditions:
                description: |-
                  `Ready`: every invalidator is following its database. `InvalidationGap`: some change's keys were not deleted,
                  and there has been no flush or acknowledgement since.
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
              databases:
                description: What each invalidator last reported. It is refreshed every 10 s at most.
                items:
                  properties:
                    error:
                      description: What stands in the invalidator's way.
                      nullable: true
                      type: string
                    gap:
                      description: Set while some change's keys may be stale.
                      nullable: true
                      properties:
                        cause:
                          description: The tables and causes of the latest few.
                          type: string
                        id:
                          description: When the latest such change was found. `acknowledgedGap` takes this.
                          type: string
                        prefixes:
                          description: The keys that may be stale start with one of these. With none, any key may be.
                          items:
                            type: string
                          type: array
                      required:
                      - cause
                      - id
                      type: object
                    gtids:
                      description: >-
                        The transactions before `position`, by which it is found on a promoted MySQL or
                        MariaDB server.
                      nullable: true
                      type: string
                    lagMs:
                      description: The age of the oldest commit that some cluster has not acknowledged.
                      format: int64
                      minimum: 0.0
                      nullable: true
                      type: integer
                    name:
                      description: The database's name in the spec.
                      type: string
                    position:
                      description: Every cluster has acknowledged the deletes up to here.
                      nullable: true
                      type: string
                    removedAt:
                      description: >-
                        When the database was removed. It is listed until its replication slot is
                        dropped, or five minutes.
                      format: date-time
                      nullable: true
                      type: string
                    replayed:
                      description: The id of the last replay order that it obeyed.
                      nullable: true
                      type: string
                    slot:
                      description: The replication slot that the invalidator makes in PostgreSQL.
                      nullable: true
                      type: string
                    updatedAt:
                      description: When this was last changed.
                      format: date-time
                      nullable: true
                      type: string
                    warning:
                      description: What could go wrong unnoticed, and how to rule it out.
                      nullable: true
                      type: string
                  required:
                  - name
                  type: object
                type: array
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: Region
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
      status: {}
