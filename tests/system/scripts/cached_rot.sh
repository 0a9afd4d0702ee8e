# shellcheck shell=bash
# Bytes change on a node's disk, under a filesystem that has the good ones cached.

mkdir disk
truncate -s 512M image
mkfs.ext4 -q -b 4096 image
loop=$(attach image)
mount "$loop" disk
init_on_disk

# rot FILE OFFSET
rot() {
    local block
    sync -f disk
    cat "$1" >cached
    block=$(debugfs -R "bmap ${1#disk} $(($2 / 4096))" image)
    printf 'decayed!' | dd of=image bs=1 seek=$((block * 4096 + $2 % 4096)) conv=notrunc
    cmp cached "$1"
}

for size in 1000 100000 2000000; do
    for place in head end; do
        rackfs mount --no-repair vol /mnt
        head -c "$size" data >"/mnt/$size-$place"
        rackfs umount /mnt
        segments=(disk/node/*.seg)
        segment=${segments[-1]}
        # The last record is the last commit, which is live whatever came before it.
        offset=$(grep -abo RKFB "$segment" | tail -1 | cut -d: -f1)
        [[ $place == head ]] || offset=$(($(stat -c %s "$segment") - 64))
        rot "$segment" $((offset + 30))
        rackfs scrub vol --json | jq -e '.corrupt_blocks == 1 and .state == "healthy"'
    done
done

cp disk/node/label label
rot disk/node/label 20
rackfs scrub vol
umount disk
blockdev --flushbufs "$loop"
mount "$loop" disk
cmp label disk/node/label
