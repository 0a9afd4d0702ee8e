# shellcheck shell=bash
# Each bindfs mount of one directory is a host: like a network client, it keeps locks on directories
# to itself. It passes on those on files only if it is told to.

mkdir -p share/vol one two second
rackfs init share/vol --paths share/vol/disks/{0..11}

# is_refused STATUS COMMAND...
is_refused() {
    exits "$@" 2>complaint
    grep 'another host' complaint
}

for locks in disable-lock-forwarding enable-lock-forwarding; do
    for host in one two; do
        bindfs --multithreaded "--$locks" -o attr_timeout=0,entry_timeout=0 share $host
    done
    rackfs mount one/vol /mnt
    is_refused 1 rackfs mount two/vol second
    is_refused 1 rackfs scrub two/vol
    is_refused 1 rackfs mount share/vol second
    # Another volume directory that names the same nodes.
    rackfs init other --recover two/vol/disks
    is_refused 4 rackfs mount other second
    dd if=data of="/mnt/$locks" conv=fsync
    rackfs umount /mnt

    rackfs mount other second
    cmp data "second/$locks"
    rackfs umount second
    eventually umount one
    eventually umount two
    rm -r other
    [[ -z $(find share -name holder) ]]
done

# A host that died is taken over from.
bindfs share one
rackfs mount --foreground one/vol /mnt &
eventually test -e /mnt/disable-lock-forwarding
kill -9 $!
wait $! || true
rackfs mount share/vol second
cmp data second/disable-lock-forwarding
rackfs umount second

# With no locks, a host that has the directories as local ones goes unseen, and is fenced off.
mkdir first
bindfs share two
rackfs mount share/vol first
dd if=data of=first/before conv=fsync
rackfs mount two/vol second
exits 1 dd if=data of=first/after conv=fsync
cmp data second/before
