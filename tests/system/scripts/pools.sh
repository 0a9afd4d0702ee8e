# shellcheck shell=bash
# Subvolumes share their filesystem's space, and partitions their disk's fate.

mkdir pool
truncate -s 300M pool.img
mkfs.btrfs -q pool.img
mount "$(attach pool.img)" pool
for number in {0..11}; do
    btrfs -q subvolume create "pool/$number"
done
rackfs init vol --paths /srv/pool/{0..11}/node
rackfs mount vol /mnt
(($(df -B1M --output=size /mnt | tail -1) <= 200))
rackfs status vol --json | jq -e '.tolerates_disks == 0'
rackfs umount /mnt

truncate -s 64M parted.img
loop=$(attach parted.img --partscan)
for number in 1 2 3; do
    addpart "$loop" "$number" $((number * 32768)) 32768
    IFS=: read -r major minor <"/sys/class/block/${loop#/dev/}p$number/dev"
    mknod "${loop}p$number" b "$major" "$minor"
    mkfs.ext4 -q "${loop}p$number"
    mount --mkdir "${loop}p$number" "part/$number"
done
for number in {4..12}; do
    mount --mkdir -t tmpfs none "part/$number"
done
rackfs init other --paths /srv/part/{1..12}/node
rackfs status other --json | jq -e '.tolerates_disks == 2 and (.disks_are_known | not)'
