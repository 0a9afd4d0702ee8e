#!/bin/bash
# Runs a cluster on one machine: four relays, etcd and a client, each on a host of its own. It
# writes a file, loses a node twice, and prints what the kernel counted during each repair.
#
#   cargo build --release && sudo examples/cluster.sh
#
# It needs root, iproute2 and etcd-server, and removes all that it makes. From the environment:
#   RACKFS     the binary [target/release/rackfs]
#   MEGABYTES  the size of the file [128]
#   RATE       a limit for each rack's link during the repairs, such as 100mbit [none]
set -euo pipefail

examples=$(dirname "$(realpath "$0")")
rackfs=$(realpath -m "${RACKFS:-$examples/../target/release/rackfs}")
racks=(rack-0 rack-1 rack-2 rack-3)
net=rackfs$$
servers=()

fail() {
    echo "cluster.sh: $*" >&2
    exit 1
}

on() {
    nsenter --net="/run/netns/$net-$1" "${@:2}"
}

# Starts a server on a host, with its output in a log.
serve() {
    nsenter --net="/run/netns/$net-$1" "${@:2}" >"$work/$1.log" 2>&1 &
    servers+=($!)
}

# Repeats a command until it succeeds, for half a minute at most.
retry() {
    local deadline=$((SECONDS + 30))
    until "$@" >"$work/retry.log" 2>&1; do
        ((SECONDS < deadline)) || fail "$(tail "$work"/*.log)"
        sleep 0.2
    done
}

clean_up() {
    set +e
    if mountpoint -q "$work/mnt"; then
        timeout 30 "$rackfs" umount "$work/mnt" || umount --lazy "$work/mnt"
    fi
    kill "${servers[@]}" 2>/dev/null
    wait
    "$examples/hosts.sh" down "$net"
    rm -rf --one-file-system "$work"
}

# The same steps as on real hosts; docs/cluster.md explains them.
set_up() {
    local rack tls=$work/client/tls
    "$examples/hosts.sh" up "$net" "${racks[@]}" etcd client
    "$rackfs" cluster create "$work/client" --etcd https://10.77.0.5:2379 \
        --relays 10.77.0.1:7420,10.77.0.2:7420,10.77.0.3:7420,10.77.0.4:7420 >/dev/null
    serve etcd etcd --data-dir "$work/etcd" \
        --listen-client-urls https://10.77.0.5:2379 --advertise-client-urls https://10.77.0.5:2379 \
        --cert-file "$tls/etcd.pem" --key-file "$tls/etcd.pem" \
        --client-cert-auth --trusted-ca-file "$tls/authority.pem" --enable-grpc-gateway=false
    for rack in "${racks[@]}"; do
        mkdir "$work/$rack"
        (cd "$work/client" &&
            cp -p --parents rackfs.toml tls/authority.pem "tls/$rack.pem" "$work/$rack")
        serve "$rack" "$rackfs" relay "$work/$rack"
    done
    retry on client "$rackfs" init "$work/client"
}

# Prints the bytes that a host's interface has received, and those that it has sent.
counters() {
    on "$1" cat /proc/self/net/dev | awk '$1 == "eth0:" { print $2, $10 }'
}

# Prints a number from the JSON on standard input.
field() {
    tr ',{}' '\n' | awk -F: -v name="\"$1\"" 'index($1, name) { print $2 + 0 }'
}

lose_and_repair() {
    local before report
    rm -r "$work/rack-1/rack-1/node-0"
    before="$(counters rack-1) $(counters client)"
    report=$(on client "$rackfs" repair "$work/client" --json --method "$1" 2>"$work/repair.log") ||
        fail "$(cat "$work/repair.log")"
    echo "$before $(counters rack-1) $(counters client)" \
        "$(field restored_bytes <<<"$report") $(field seconds <<<"$report")" |
        awk -v method="$1" '{
            received = $5 - $1; client = $7 + $8 - $3 - $4
            printf "%-13s %11d %11d %9.3f %11d %7.2f%% %8.2f\n",
                method, $9, received, received / $9, client, 100 * client / received, $10
        }'
}

((EUID == 0)) || fail "network namespaces need root"
[[ -x $rackfs ]] || fail "there is no $rackfs; run cargo build --release, or set RACKFS"
command -v ip >/dev/null || fail "there is no ip; install iproute2"
command -v etcd >/dev/null || fail "there is no etcd; install etcd-server"
work=$(mktemp -d)
trap clean_up EXIT
set_up

mkdir "$work/mnt"
head -c "${MEGABYTES:-128}M" /dev/urandom >"$work/file"
on client "$rackfs" mount "$work/client" "$work/mnt" --no-repair >/dev/null
cp "$work/file" "$work/mnt/file"
"$rackfs" umount "$work/mnt" >/dev/null

if [[ -n ${RATE:-} ]]; then
    for rack in "${racks[@]}"; do "$examples/hosts.sh" limit "$net" "$rack" "$RATE"; done
fi
echo "Repairing rack-1/node-0. Bytes received by its host, and carried by the client's, by the kernel's count:"
printf '%-13s %11s %11s %9s %11s %8s %8s\n' method restored received "per byte" client share seconds
lose_and_repair conventional
lose_and_repair auto

# Without rack-0 and one more node, the file can be read only if the repaired node is right.
rm -r "$work/rack-0/rack-0" "$work/rack-2/rack-2/node-0"
on client "$rackfs" mount "$work/client" "$work/mnt" --no-repair >"$work/mount.log" 2>&1 ||
    fail "$(cat "$work/mount.log")"
cmp "$work/file" "$work/mnt/file"
echo "With four other nodes deleted, the file reads back whole."
