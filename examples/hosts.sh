#!/bin/bash
# Makes and removes test hosts on this machine: network namespaces on one bridge, with no way out.
# The cluster example, its benchmark and tests/cluster all use it. It needs root and iproute2.
#
#   hosts.sh up NET HOST...   the hosts get 10.77.0.1, 10.77.0.2, ... on eth0
#   hosts.sh limit NET HOST RATE   limits what the host sends and what it receives, such as 100mbit
#   hosts.sh down NET
#
# Run a command on a host with `nsenter --net=/run/netns/NET-HOST`. Unlike `ip netns exec`, that
# leaves a mount that the command makes visible outside.
set -euo pipefail

up() {
    local number=0 host
    ip netns add "$net-switch"
    ip -n "$net-switch" link add switch up type bridge
    for host in "$@"; do
        number=$((number + 1))
        ip netns add "$net-$host"
        ip -n "$net-switch" link add name "$host" type veth peer name eth0 netns "$net-$host"
        ip -n "$net-switch" link set dev "$host" master switch up
        ip -n "$net-$host" address add "10.77.0.$number/24" dev eth0
        ip -n "$net-$host" link set eth0 up
        ip -n "$net-$host" link set lo up
    done
}

limit() {
    tc -n "$net-$1" qdisc replace dev eth0 root tbf rate "$2" burst 128kb latency 50ms
    tc -n "$net-switch" qdisc replace dev "$1" root tbf rate "$2" burst 128kb latency 50ms
}

down() {
    local path
    for path in "/run/netns/$net-"*; do
        if [[ -e $path ]]; then ip netns delete "${path##*/}"; fi
    done
}

case ${1:-} in
up | limit | down)
    net=${2:?name the network}
    "$1" "${@:3}"
    ;;
*)
    echo "usage: hosts.sh up NET HOST... | limit NET HOST RATE | down NET" >&2
    exit 2
    ;;
esac
