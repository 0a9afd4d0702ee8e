# shellcheck shell=bash
# A node's disk is cut short in the middle of a segment, so that the kernel gives EIO.

mkdir disk
truncate -s 512M image
mkfs.ext4 -q -b 4096 -O ^has_journal image
loop=$(attach image)
mount "$loop" disk
init_on_disk
rackfs mount vol /mnt
cp data /mnt/data
rackfs umount /mnt

read -r _ segment < <(find disk/node -type f -printf '%s %p\n' | sort -rn)
sync -f disk
block=$(debugfs -R "bmap ${segment#disk} 8" image)
dd if="$segment" iflag=nocache count=0
truncate -s $((block * 4096)) image
losetup --set-capacity "$loop"
exits 1 cp "$segment" copy 2>complaint
grep 'Input/output error' complaint

rackfs mount --no-repair vol /mnt
cmp data /mnt/data
rackfs umount /mnt

# Whether the disk still takes the rebuilt blocks depends on where ext4 puts them.
rackfs scrub vol || [[ $? == 3 ]]
rackfs replace vol rack-0/node-0 /srv/new
rackfs repair vol
rackfs scrub vol
reads_without_four_others
