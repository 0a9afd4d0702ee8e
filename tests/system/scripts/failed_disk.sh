# shellcheck shell=bash
# A disk that another program fills is written around, and one that dies can be unmounted.

ext4_on disk 64M
init_on_disk
rackfs mount vol /mnt
exits 1 dd if=/dev/zero of=disk/other bs=64k
eventually node_is rack-0/node-0 failing
dd if=data of=/mnt/data conv=fsync
rm disk/other
eventually rackfs status vol

# EXT4_IOC_SHUTDOWN, after which the filesystem answers with EIO.
perl -e 'open my $dir, "<", "disk" or die; ioctl $dir, 0x8004587d, my $flags = pack "L", 2 or die'
dd if=data of=/mnt/more conv=fsync
eventually node_is rack-0/node-0 offline
rackfs status vol >said || true
grep 'Input/output error' said
eventually umount disk
mount -t tmpfs none disk
rackfs replace vol rack-0/node-0
eventually rackfs status vol
rackfs umount /mnt
reads_without_four_others
