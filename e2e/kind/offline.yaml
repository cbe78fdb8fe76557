# Appended to kind.yaml for the node image that is built here.
networking:
  disableDefaultCNI: true # node/boot sets up the pod network
  kubeProxyMode: nftables
kubeadmConfigPatches:
  - |
    kind: KubeletConfiguration
    failCgroupV1: false
