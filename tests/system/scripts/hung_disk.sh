# shellcheck shell=bash
# Frozen filesystems under a node, under an index and under the volume's directory.

trap 'fsfreeze -u disk || true; fsfreeze -u home || true' EXIT
ext4_on disk 64M
ext4_on home 64M
ln -s home/vol vol
rackfs init home/vol --paths /srv/disk/node /srv/nodes/{1..11}

# The output goes through a pipe, which a process that cannot end would keep open.
status_answers() {
    local began=$EPOCHREALTIME status=0
    rackfs status vol | cat >said || status=$?
    ((${EPOCHREALTIME/./} - ${began/./} < 5000000))
    [[ $status == "$1" ]]
}

rackfs mount vol /mnt

# As long as a disk takes to spin up.
fsfreeze -f disk
(sleep 4 && fsfreeze -u disk) &
timeout 20 dd if=data of=/mnt/short conv=fsync
wait $!
rackfs status vol
exits 1 grep -E 'offline|slower' vol/mount.log

fsfreeze -f disk
timeout 20 dd if=data of=/mnt/data conv=fsync
status_answers 3
grep 'rack-0/node-0: its disk does not answer' said
fsfreeze -u disk
eventually rackfs status vol

fsfreeze -f home
timeout 20 dd if=data of=/mnt/more conv=fsync
status_answers 0
fsfreeze -u home
rackfs umount /mnt

fsfreeze -f disk
fsfreeze -f home
status_answers 3
status_answers 3
grep 'rack-0/node-0: its disk' said
fsfreeze -u home
fsfreeze -u disk
eventually rackfs status vol

rackfs mount vol /mnt
fsfreeze -f disk
eventually node_is rack-0/node-0 offline
timeout 20 rackfs replace vol rack-0/node-0 /srv/new
eventually rackfs status vol
fsfreeze -u disk
rackfs umount /mnt
reads_without_four_others
