# shellcheck shell=bash disable=SC2154
# Real kind on a Debian 12 machine that has no Docker daemon or reaches no image registry. Sourced by `cluster`.
# Kubernetes is built from Go modules, and the node image from Debian packages.

netns=/run/netns/$name
kubernetes=$(module_version k8s.io/kubernetes)

# Starts a command that outlives this script, and records its id for `stop`.
start() {
  setsid "${@:2}" </dev/null >"$state/$1.log" 2>&1 &
  echo $! >"$state/$1.pid"
}

running() { [[ -f $state/$1.pid ]] && grep -qas "$1" "/proc/$(<"$state/$1.pid")/cmdline"; }

stop() {
  if running "$1"; then kill "$(<"$state/$1.pid")"; fi
  while running "$1"; do sleep 0.2; done
  rm -f "$state/$1.pid"
}

# The daemon gets a network namespace with no route out, so nothing in the cluster can reach past this machine.
# The relative cgroup parent keeps the nodes under the caller's own limits.
start_docker() {
  running dockerd && return
  step "Starting a private Docker daemon"
  # A namespace's file can outlive the namespace.
  nsenter --net="$netns" true 2>/dev/null || { ip netns delete "$name" 2>/dev/null || true; ip netns add "$name"; }
  ip -netns "$name" link set lo up
  rm -f "/run/$name.pid"
  cp "$here/runc-within-our-capabilities" "$state/"
  start dockerd nsenter --net="$netns" unshare --mount --propagation slave \
    dockerd --host "$DOCKER_HOST" --data-root "$state/docker" --exec-root "/run/$name" --pidfile "/run/$name.pid" \
    --cgroup-parent "$name" --add-runtime limited="$state/runc-within-our-capabilities" --default-runtime limited
  timeout 90 bash -c 'until docker info &>/dev/null; do sleep 0.5; done' || die "Docker did not start: see $state/dockerd.log"
}

# system_image REFERENCE ENTRYPOINT PROGRAM...: one of the images that kubeadm expects.
system_image() {
  local folder program programs=()
  folder=$(mktemp -d)
  for program in "${@:3}"; do programs+=("$(command -v "$program")"); done
  "$root/scripts/rootfs" "$folder" "${programs[@]}"
  # Without this file nft lists `tcp` as `6`, and kube-proxy deletes every Service's rule at its hourly full sync.
  install -D --mode=644 /etc/protocols "$folder/etc/protocols"
  tar -C "$folder" -c . | docker import -c 'ENV PATH=/usr/local/bin' -c "ENTRYPOINT $2" - "$1" >/dev/null
  rm -r "$folder"
}

build_node_image() {
  docker image inspect "$node_image" &>/dev/null && return
  step "Building the node image"
  local context images reference pause program every_node=() control_plane=()
  if ! docker image inspect cistern-kind/debian &>/dev/null; then
    mmdebstrap --quiet --variant=apt --aptopt='Acquire::Check-Valid-Until "false"' \
      --include=systemd-sysv,dbus,containerd,runc,containernetworking-plugins,iptables,nftables,iproute2,procps,mount \
      bookworm - | docker import - cistern-kind/debian >/dev/null
  fi
  mapfile -t images < <(kubeadm config images list --kubernetes-version "$kubernetes")
  for reference in "${images[@]}"; do
    program=$(basename "${reference%:*}")
    case $program in
      pause) pause=$reference && system_image "$reference" '["catatonit", "-P"]' catatonit ;;
      kube-proxy) system_image "$reference" '["kube-proxy"]' kube-proxy nft ;;
      *) system_image "$reference" "[\"$program\"]" "$program" ;;
    esac
    if [[ $program =~ ^(pause|kube-proxy|coredns)$ ]]; then every_node+=("$reference"); else control_plane+=("$reference"); fi
  done
  context=$(mktemp -d)
  cp "$here"/node/* "$cache"/bin/{kubeadm,kubelet,kubectl,crictl} "$context"
  docker save -o "$context/every-node.tar" "${every_node[@]}"
  docker save -o "$context/control-plane.tar" "${control_plane[@]}"
  docker build -q -t "$node_image" --build-arg KUBERNETES="$kubernetes" --build-arg PAUSE="$pause" "$context" >/dev/null
  rm -r "$context"
}

prepare_offline() {
  ((EUID == 0)) || die "no Docker daemon here can pull kind's node image, and building one needs root: start Docker, or use sudo"
  packages binutils catatonit docker.io iproute2 iptables mmdebstrap netbase nftables socat
  [[ -x $cache/bin/kubelet ]] || step "Building Kubernetes $kubernetes, which takes about ten minutes the first time"
  go_tools etcd kind kubectl kubeadm kubelet kube-apiserver kube-controller-manager kube-scheduler kube-proxy crictl coredns
  start_docker
  node_image=cistern-kind/node:$kubernetes-$(cat "$here"/node/* "$here/offline.sh" | cksum | cut -d' ' -f1)
  build_node_image
  mkdir -p /lib/modules
}

# The API server's port is published inside the namespace, so the same port is relayed from this machine's loopback.
finish_offline() {
  local port
  port=$(docker port "$name-control-plane" 6443 | cut -d: -f2)
  stop socat
  start socat socat "TCP-LISTEN:$port,bind=127.0.0.1,fork,reuseaddr,nodelay" \
    "EXEC:nsenter --net=$netns socat - TCP\\:127.0.0.1\\:$port\\,nodelay,nofork"
  timeout 60 bash -c 'until kubectl get --raw /readyz &>/dev/null; do sleep 0.5; done'
  kubectl create configmap coredns -n kube-system --from-file="$here/Corefile" --dry-run=client -o yaml | kubectl replace -f - >/dev/null
  kubectl delete pods -n kube-system -l k8s-app=kube-dns >/dev/null
}

stop_offline() {
  stop socat
  stop dockerd
  [[ ! -e $netns ]] || ip netns delete "$name"
  find /sys/fs/cgroup -depth -type d -name "$name" -exec rmdir {} + 2>/dev/null || true
}
