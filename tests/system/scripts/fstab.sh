# shellcheck shell=bash
# mount(8) finds the helper, from its command line and from fstab.

for dir in /sbin /etc; do
    mkdir -p "upper$dir" "work$dir"
    mount -t overlay -o "lowerdir=$(realpath $dir),upperdir=/srv/upper$dir,workdir=/srv/work$dir" none $dir
done
ln -sf /usr/local/bin/rackfs /sbin/mount.rackfs
rackfs init vol

mount -t rackfs -o noatime /srv/vol /mnt
findmnt -n -t fuse.rackfs /mnt | grep noatime
cp data /mnt/data
rackfs umount /mnt

exits 2 mount -t rackfs -o noatiem /srv/vol /mnt 2>complaint
grep 'unknown mount option .noatiem' complaint

echo '/srv/vol /mnt rackfs ro,nofail,allow_other,x-systemd.after=local-fs.target 0 0' >/etc/fstab
mount -a
cmp data /mnt/data
exits 1 touch /mnt/new
# What is mounted already is left alone.
mount -a
umount /mnt
mount /mnt
cmp data /mnt/data
rackfs umount /mnt
