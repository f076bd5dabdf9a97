#!/usr/bin/env bash
# Runs a command beside a one-node SLURM. It needs root, and Debian's slurm-wlm and munge.
# Everything gets a network, a host name and processes of its own: nothing leads out of it,
# and the daemons end with the command.
set -euo pipefail
if [[ $$ != 1 ]]; then
    exec unshare --net --uts --pid --fork --kill-child --mount-proc "$0" "$@"
fi
ip link set lo up
# SLURM and Open MPI insist that a second interface exists. This one leads only to itself.
ip link add inner type veth peer name inner-end
ip address add 192.0.2.1/24 dev inner
ip link set inner up
ip link set inner-end up
hostname localhost
state=$(mktemp -d)
trap 'rm -rf "$state"' EXIT
chmod 755 "$state"
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=flow Nodes=localhost Default=YES State=UP
CONF
mungekey --create --keyfile "$state/munge.key"
munged --force --key-file "$state/munge.key" --socket "$state/munge.socket" \
    --pid-file "$state/munge.pid" --log-file "$state/munge.log" --seed-file "$state/munge.seed"
slurmctld -L "$state/slurmctld.log"
slurmd -L "$state/slurmd.log"
for _ in {1..30}; do
    [[ $(sinfo --noheader --format %t) == idle ]] && break || sleep 1
done
[[ $(sinfo --noheader --format %t) == idle ]] || { tail "$state"/*.log; exit 1; }
"$@"
