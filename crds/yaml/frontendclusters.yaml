# Generated from the types in crds/src by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: frontendclusters.cistern.dev
spec:
  group: cistern.dev
  names:
    categories:
    - cistern
    kind: FrontendCluster
    plural: frontendclusters
    shortNames:
    - fc
    singular: frontendcluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.region
      name: Region
      type: string
    - jsonPath: .status.routers
      name: Routers
      type: string
    - jsonPath: .status.slots
      name: Slots
      type: string
    - jsonPath: .status.service
      name: Service
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: "One memcached endpoint: a Service of the same name, its routers, and the pools that name it."
        properties:
          spec:
            description: One memcached endpoint.
            properties:
              autoWarmup:
                default: true
                description: >-
                  Whether the operator starts a Warmup when the cluster is new or has been
                  emptied, and has a warm sibling.
                type: boolean
              drained:
                default: false
                description: |-
                  Takes the cluster out of service. Its Service then leads to the healthiest sibling in the region. That has had
                  the cluster's deletes, but not its plain sets.
                type: boolean
              image:
                description: >-
                  The image for the cluster's routers and pools. The default is the chart's
                  `image`.
                maxLength: 512
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: must be an image reference, with no spaces
                  rule: self.matches('^[!-~]+$')
              outagePercent:
                default: 50
                description: |-
                  The cluster is taken out of service while more than this percentage of its slots are down or fenced.
                  100 means never.
                format: int32
                maximum: 100.0
                minimum: 0.0
                type: integer
              paused:
                default: false
                description: >-
                  Stops the operator from changing the cluster's routers, Service and pools.
                  Failed slots are still marked down.
                type: boolean
              region:
                description: The Region that the cluster is in.
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: must be up to 40 lower-case letters, digits and dashes, and start with a letter
                  rule: size(self) <= 40 && self.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
                - message: "cannot be changed: make a new resource"
                  rule: self == oldSelf
              routers:
                default:
                  errands: true
                  flushAll: true
                  replicas: 2
                  threads: 1
                  timeout: 500ms
                description: The routers behind the Service.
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
                  deadline:
                    description: >-
                      Every request is answered within this time. It must be at least twice
                      `timeout`. The default is 2s, or that.
                    maxLength: 16
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: must be a time from 20ms to 60s, in ms, s, m or h
                      rule: >-
                        self.matches('^([0-9]{1,6}(ms|s|m|h))+$') && duration(self) >= duration('20ms')
                        && duration(self) <= duration('60s')
                  errands:
                    default: true
                    description: |-
                      Whether a router that cannot reach a node passes its invalidations through other routers. Their keys then appear
                      in etcd. Without it, one broken link takes a slot out of service for every router.
                    type: boolean
                  flushAll:
                    default: true
                    description: Whether clients may send `flush_all`.
                    type: boolean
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
                  replicas:
                    default: 2
                    description: How many routers to run.
                    format: int32
                    maximum: 1000.0
                    minimum: 0.0
                    type: integer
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
                    description: Worker threads in each.
                    format: int32
                    maximum: 256.0
                    minimum: 1.0
                    type: integer
                  timeout:
                    default: 500ms
                    description: A router treats a node that answers nothing for this long as failed.
                    maxLength: 16
                    type: string
                    x-kubernetes-validations:
                    - message: must be a time from 10ms to 10s, in ms, s, m or h
                      rule: >-
                        self.matches('^([0-9]{1,6}(ms|s|m|h))+$') && duration(self) >= duration('10ms')
                        && duration(self) <= duration('10s')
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
                x-kubernetes-validations:
                - fieldPath: .deadline
                  message: must be at least twice the timeout, to leave time to fail over
                  rule: "!has(self.deadline) || !self.deadline.matches('^([0-9]{1,6}(ms|s|m|h))+$') || !self.timeout.matches('^([0-9]{1,6}(ms|s|m|h))+$') || duration(self.deadline) >= duration(self.timeout) + duration(self.timeout)"
              service:
                default:
                  preferSameZone: true
                  type: ClusterIP
                description: The Service that clients connect to.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations for the Service, such as those that make a load balancer internal.
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: More labels for the Service. The operator's own take precedence.
                    type: object
                  preferSameZone:
                    default: true
                    description: >-
                      Clients get a router in their own zone if it has one. Turn it off if most
                      clients are in one zone.
                    type: boolean
                  type:
                    default: ClusterIP
                    description: >-
                      As in a Service. Anyone who reaches a `NodePort` or `LoadBalancer` can use the
                      cache, unless it has a password.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                type: object
            required:
            - region
            type: object
          status:
            nullable: true
            properties:
              conditions:
                description: |-
                  `Ready`: the routers and all pools are. `InService`: its own pools serve its clients. `Probed`: the
                  operator reaches the routers, and so can replace one that dies.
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
              endpoint:
                description: Where clients connect.
                nullable: true
                type: string
              literalKeys:
                description: >-
                  The Region's `literalKeys` when the cluster started. It holds for as long as
                  any cluster of the region runs.
                type: boolean
              mapEpoch:
                description: The epoch of the server map in etcd.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
              replicas:
                default: 0
                description: The routers that exist, for autoscalers.
                format: int32
                minimum: 0.0
                type: integer
              routerImage:
                description: >-
                  The image that the routers run, or are being rolled to. It follows the spec
                  once the nodes have.
                nullable: true
                type: string
              routers:
                description: Ready routers, of those wanted.
                nullable: true
                type: string
              selector:
                description: Their label selector.
                nullable: true
                type: string
              service:
                description: >-
                  How the cluster's clients are served. It is unset until the cluster's Region
                  exists.
                enum:
                - Serving
                - Linked
                - Warming
                - Drained
                - Recalling
                - Emptying
                - Returning
                - null
                nullable: true
                type: string
              sibling:
                description: The cluster that this one is warming from or leaning on.
                nullable: true
                type: string
              since:
                description: When `service` last changed.
                format: date-time
                nullable: true
                type: string
              slots:
                description: Slots that are up, of all in the cluster's own pools.
                nullable: true
                type: string
              warmupDue:
                description: The name of a Warmup that the operator is about to create.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: FrontendCluster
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
        specReplicasPath: .spec.routers.replicas
        statusReplicasPath: .status.replicas
      status: {}
