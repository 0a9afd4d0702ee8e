#!/bin/bash
# Times trace repair against conventional repair where the links between racks are the bottleneck.
#
#   cargo build --release && sudo benches/cluster.sh
#
# It is examples/cluster.sh with limited links, and takes the same variables. The default rate is
# low because all the hosts share one machine's processor and disk.
set -euo pipefail

export RATE=${RATE:-100mbit} MEGABYTES=${MEGABYTES:-256}
"$(dirname "$0")/../examples/cluster.sh" | awk -v rate="$RATE" '
    { print; fflush() }
    $1 == "auto" || $1 == "conventional" { seconds[$1] = $NF }
    END {
        if (!seconds["auto"]) exit 1
        printf "At %s, trace repair finished %.2f times sooner.\n",
            rate, seconds["conventional"] / seconds["auto"]
    }'
