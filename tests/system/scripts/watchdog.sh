# shellcheck shell=bash
# A mount feeds the watchdog while it hands over a repair that is waiting for a disk.

trap 'fsfreeze -u disk || true' EXIT
ext4_on disk 128M
rackfs init vol --paths /srv/disk/{0..11}
perl -MSocket -e 'socket S, AF_UNIX, SOCK_DGRAM, 0; bind S, pack_sockaddr_un "notify" or die;
    syswrite STDOUT, $_ while sysread S, $_, 4096' >notified &
eventually test -S notify
NOTIFY_SOCKET=/srv/notify rackfs mount --foreground vol /mnt 2>log &
eventually mountpoint /mnt
head -c 20M /dev/urandom | dd of=/mnt/data conv=fsync
rackfs repair vol --set-rate 256K
rm -r disk/0
eventually grep rebuilding log

# All the nodes are on it, so the repair's batch is waited for.
fsfreeze -f disk
sleep 3
rackfs repair vol &
repair=$!
eventually grep 'handing the repair loop over' log
before=$(stat -c %s notified)
sleep 3
(($(stat -c %s notified) > before))
fsfreeze -u disk
rackfs repair vol --set-rate default
wait "$repair"
rackfs umount /mnt
