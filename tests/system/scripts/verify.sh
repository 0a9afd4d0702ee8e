# shellcheck shell=bash
# Every unit passes systemd's check, and that check can fail.

cp /usr/local/systemd/* .
for unit in rackfs-*; do
    systemd-analyze verify --recursive-errors=no "./$unit"
done
sed -i s/^WatchdogSec/WatchdogSecs/ rackfs-mount@.service
exits 1 systemd-analyze verify --recursive-errors=no ./rackfs-mount@.service 2>complaint
grep WatchdogSecs complaint
