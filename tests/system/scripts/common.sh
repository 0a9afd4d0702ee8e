# shellcheck shell=bash
# What the scripts share. They run in /srv on the host that run.sh makes.

# exits STATUS COMMAND...
exits() {
    local status=0
    "${@:2}" || status=$?
    [[ $status == "$1" ]]
}

eventually() {
    local end=$((SECONDS + 60))
    until "$@"; do
        ((SECONDS < end))
        sleep 0.3
    done
}

# node_is NAME STATE, in the volume at /srv/vol.
node_is() {
    local status
    status=$(rackfs status /srv/vol --json) || true
    jq -e --arg name "$1" --arg state "$2" \
        'any(.nodes[]; .name == $name and .state == $state)' <<<"$status"
}

# Makes /srv/vol, with rack-0/node-0 on whatever is mounted on /srv/disk.
init_on_disk() {
    rackfs init vol --paths /srv/disk/node /srv/nodes/{1..11}
}

# Shows that rack-0/node-0 has all its blocks, by reading without four other nodes.
reads_without_four_others() {
    rm -r nodes/{1..4}
    rackfs mount --no-repair vol /mnt
    cmp data /mnt/data
    rackfs umount /mnt
}

head -c 2M /dev/urandom >data
