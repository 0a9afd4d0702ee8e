# shellcheck shell=bash
# A node that is its own filesystem is offline while that is away, until it returns or is replaced.

mkdir disk away
mount -t tmpfs none disk
init_on_disk
rackfs mount vol /mnt
cp data /mnt/data

# Under a running mount, whose repair loop gets several surveys in which to do wrong.
mount --bind disk away
umount --lazy disk
eventually node_is rack-0/node-0 offline
dd if=data of=/mnt/missed conv=fsync
sleep 4
[[ -z $(ls -A disk) ]]
mount --move away disk
eventually rackfs status vol
rackfs umount /mnt

# With nothing running that remembers the disk.
umount disk
exits 3 rackfs repair vol
node_is rack-0/node-0 offline
[[ -z $(ls -A disk) ]]

mount -t tmpfs none disk
rackfs replace vol rack-0/node-0
rackfs repair vol
reads_without_four_others
