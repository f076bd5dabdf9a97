#!/usr/bin/env bash
# Runs a command with a network, mounts and processes of its own. It needs root and iproute2.
# Nothing leads out of that network, and the hosts that the command makes in it end with it.
set -euo pipefail
if [[ $$ != 1 ]]; then
    exec unshare --net --mount --pid --fork --kill-child --mount-proc "$0" "$@"
fi
mount -t tmpfs none /run  # where `ip netns` keeps its names
ip link set lo up
CNM_ISOLATED=1 "$@"
