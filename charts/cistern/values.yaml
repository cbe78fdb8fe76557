# The image of cache nodes, routers and invalidators, and of the operator unless operator.image is set.
# Changing it upgrades the nodes one at a time, as each Pool's upgrade policy says, and then the routers.
image:
  repository: cistern
  # The default is the chart's appVersion. Pin it to keep a chart upgrade from touching the data path.
  tag: ""
  pullPolicy: IfNotPresent

# Names of Secrets. They must exist here and in each namespace that has Cistern's resources.
imagePullSecrets: []

# Two operators, and three etcd members on persistent volumes, each in a different zone and on a different node if
# there are enough.
highAvailability: false

# The namespaces to watch. Empty means all. With a list, the operator gets Roles in those and no ClusterRole.
watchNamespaces: []

# The user and group of every pod, the operator's own included. With `any` the cluster or the image chooses.
# `auto` is `any` on OpenShift, and 65532 elsewhere.
runAsUser: auto

# The CRDs upgrade with the chart, and stay when it is uninstalled. Turn this off in a second release.
installCRDs: true

# A Secret with the keys `seed` and `etcd-password`, each of 32 random characters or more. Empty means that the chart
# makes one. Tools that render the chart without reading the cluster, such as Argo CD, need this set.
existingSecret: ""

operator:
  # Set these to upgrade the operator alone.
  image:
    repository: ""
    tag: ""
  resources:
    requests: { cpu: 50m, memory: 64Mi }
    limits: { memory: 512Mi }
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}

etcd:
  # The Dockerfile's `etcd` stage. Any image of etcd 3.5.13 or later with `etcd` on its path will do.
  image:
    repository: cistern-etcd
    tag: ""
  # For highAvailability. Empty means the cluster's default class.
  storageClass: ""
  # etcd's database may take half of it. The rest is for its log.
  storageSize: 1Gi
  # For highAvailability: a sidecar with the operator's image lets a member that has lost its volume rejoin. Turn it
  # off if that image is older than the chart.
  rejoin: true
  resources:
    requests: { cpu: 50m, memory: 64Mi }
    limits: { memory: 1Gi }
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

  # With endpoints, no etcd is installed. Two operators must not watch namespaces of the same name in one etcd.
  external:
    endpoints: []
    # A user, and a Secret with its `password`.
    user: ""
    passwordSecret: ""
    # A Secret with `ca.crt`, for https endpoints.
    caSecret: ""
    # A Secret with `tls.crt` and `tls.key`, if etcd wants a client certificate.
    clientCertSecret: ""
    # The user has etcd's root role. The operator then turns authentication on and gives each namespace a user of its
    # own. Otherwise routers get the operator's credentials.
    manageUsers: false

# See docs/monitoring.md. The PodMonitors and the alerts need the Prometheus Operator's CRDs.
monitoring:
  # Labels for the PodMonitors and the PrometheusRule, if your Prometheus selects them by label.
  labels: {}
  podMonitors:
    enabled: false
    interval: 30s
  alerts:
    enabled: false
    # The names of alerts to leave out.
    disabled: []
    # Where you publish docs/alerts.md. Each alert then has a `runbook_url` that leads to its section.
    runbookUrl: ""
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    label: grafana_dashboard
    labelValue: "1"
    # Empty means the release's.
    namespace: ""

# Policies for incoming traffic. They do nothing unless the cluster's network plugin enforces them.
networkPolicy:
  # Guards the operator and the bundled etcd, and the pods in `namespaces`.
  enabled: false
  # The namespaces whose cache nodes, routers and invalidators to guard. They must exist.
  namespaces: []
  # Who may use the routers, as a NetworkPolicy's peers. The default is every pod of the routers' namespace.
  clients:
    - podSelector: {}
  # The labels of pods that have a sidecar router, or read over UDP. They may reach etcd and their namespace's cache nodes.
  sidecarLabels: {}
  # The namespace that may reach the admin ports. Empty means none.
  monitoringNamespace: ""
