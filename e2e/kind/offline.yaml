# Appended to kind.yaml for the node image that is built here.
networking:
  disableDefaultCNI: true # node/boot sets up the pod network
  kubeProxyMode: nftables
kubeadmConfigPatches:
  - |
    kind: KubeletConfiguration
    failCgroupV1: false
  # Reading its rules back over netlink, kube-proxy empties its map of Services at its hourly full sync.
  - |
    kind: KubeProxyConfiguration
    featureGates:
      NFTablesNetlink: false
