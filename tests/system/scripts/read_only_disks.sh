# shellcheck shell=bash
# Disks turn read-only under a mount: first so few that writes go on, then too many.

for node in {0..11}; do
    mkdir -p "disks/$node"
    mount -t tmpfs -o size=64m none "disks/$node"
done
rackfs init vol --paths /srv/disks/{0..11}/node
rackfs mount vol /mnt
cp data /mnt/data
rackfs umount /mnt
turn() {
    for node in "${@:2}"; do
        mount -o "remount,$1" "disks/$node"
    done
}
is() {
    local status
    status=$(rackfs status vol --json) || true
    jq -e "$1" <<<"$status"
}

# A mount that only reads leaves every stripe on every node.
turn ro 0 1 2
rackfs mount vol /mnt
cmp data /mnt/data
sleep 3
is '.state == "degraded" and .writable'
rackfs umount /mnt
is '.tolerates_nodes == 4'

turn ro 3
rackfs mount vol /mnt
node_is rack-1/node-0 failing
is '.writable == false'
cp data only
exits 1 mv only /mnt/
cmp data only

# Writes go on by themselves when the disks do.
turn rw 0 1 2 3
eventually touch /mnt/later
mv only /mnt/
rackfs umount /mnt
rackfs repair vol
rackfs mount -o ro vol /mnt
cmp data /mnt/only
rackfs umount /mnt
