# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: warmups.cistern.dev
spec:
  group: cistern.dev
  names:
    categories:
    - cistern
    kind: Warmup
    plural: warmups
    singular: warmup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .status.from
      name: From
      type: string
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.hitPercent
      name: Hit%
      type: number
    - jsonPath: .status.sourceHitPercent
      name: Source%
      type: number
    - jsonPath: .status.conditions[?(@.type=='Complete')].reason
      name: Reason
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: >-
          Fills a cold cluster's misses from a warm sibling, until the cold cluster's own
          hit rate levels off.
        properties:
          spec:
            description: One warm-up of one cluster.
            properties:
              cluster:
                description: The FrontendCluster to warm.
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: must be up to 40 lower-case letters, digits and dashes, and start with a letter
                  rule: size(self) <= 40 && self.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
                - message: "cannot be changed: make a new resource"
                  rule: self == oldSelf
              deadline:
                default: 4h
                description: The warm-up ends this long after its creation at the latest.
                maxLength: 16
                type: string
                x-kubernetes-validations:
                - message: must be a time from 1s to 168h, in ms, s, m or h
                  rule: >-
                    self.matches('^([0-9]{1,6}(ms|s|m|h))+$') && duration(self) >= duration('1s')
                    && duration(self) <= duration('168h')
              from:
                description: >-
                  The FrontendCluster to read from, in the same region. The default is the
                  sibling with the most items.
                maxLength: 253
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be up to 40 lower-case letters, digits and dashes, and start with a letter
                  rule: size(self) <= 40 && self.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
              prefill:
                description: >-
                  Also copies the sibling's items without waiting for clients to ask, the hottest
                  first.
                nullable: true
                properties:
                  itemsPerSecond:
                    default: 10000
                    description: The most items to copy in a second.
                    format: int32
                    maximum: 1000000.0
                    minimum: 1.0
                    type: integer
                type: object
              stop:
                default: false
                description: Ends the warm-up now. One that has ended does not start again.
                type: boolean
            required:
            - cluster
            type: object
            x-kubernetes-validations:
            - fieldPath: .from
              message: a cluster cannot warm from itself
              rule: "!has(self.from) || self.from != self.cluster"
          status:
            nullable: true
            properties:
              borrowedPercent:
                description: The share that the sibling answered for it.
                format: double
                nullable: true
                type: number
              conditions:
                description: "`Active`: misses are being read from the sibling, or why not. `Complete`: it has ended, and why."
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
                description: How far the prefill has got.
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
              from:
                description: The sibling in use.
                nullable: true
                type: string
              history:
                description: "`hitPercent` in each window so far. At 60 windows, pairs are merged and the window doubles."
                items:
                  format: double
                  type: number
                type: array
              hitPercent:
                description: >-
                  The share of the cluster's reads that its own nodes answered, in the last
                  window.
                format: double
                nullable: true
                type: number
              mark:
                description: The routers' counters at the start of the present window.
                nullable: true
                properties:
                  at:
                    description: When the window began.
                    format: date-time
                    type: string
                  borrowed:
                    description: Its borrowed hits.
                    format: int64
                    minimum: 0.0
                    type: integer
                  hits:
                    description: Its hits, its own and borrowed.
                    format: int64
                    minimum: 0.0
                    type: integer
                  reads:
                    description: The cluster's reads.
                    format: int64
                    minimum: 0.0
                    type: integer
                  routers:
                    description: A hash of which routers were counted.
                    type: string
                  sourceHits:
                    description: The sibling's hits.
                    format: int64
                    minimum: 0.0
                    type: integer
                  sourceReads:
                    description: The sibling's reads.
                    format: int64
                    minimum: 0.0
                    type: integer
                required:
                - at
                - borrowed
                - hits
                - reads
                - routers
                - sourceHits
                - sourceReads
                type: object
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
              phase:
                default: Pending
                description: "`Pending` while it has no source that it can use."
                enum:
                - Pending
                - Warming
                - Complete
                type: string
              prefilled:
                default: false
                description: Whether the prefill has finished.
                type: boolean
              sourceHitPercent:
                description: The sibling's hit rate for its own clients.
                format: double
                nullable: true
                type: number
              windowSeconds:
                description: The length of a window. One with fewer than 100 reads goes on until it has them.
                format: int32
                minimum: 0.0
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: Warmup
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
