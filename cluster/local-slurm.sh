#!/usr/bin/env bash
# A throwaway SLURM of three one-core nodes on loopback, for trying cluster files. Needs Debian's slurm-wlm.
# A fourth, in the partition gpu, has four cores and three stand-in GPUs, which are only device files.
#   cluster/local-slurm.sh start FOLDER [FIRST_PORT]    then: export SLURM_CONF=FOLDER/slurm.conf
#   cluster/local-slurm.sh stop FOLDER
# It has no authentication, so any local user can run jobs as you: do not leave it up on a shared machine.
set -euo pipefail
PATH="$PATH:/usr/sbin"

[[ $# -ge 2 && ($1 == start || $1 == stop) ]] || { echo "usage: $0 start|stop FOLDER [FIRST_PORT]" >&2; exit 2; }
folder=$(realpath -m "$2")
port=${3:-17000}
export SLURM_CONF="$folder/slurm.conf"

stop() {
    [[ -f $folder/daemons ]] || return 0
    timeout 10 scancel --me 2>/dev/null || true
    for _ in $(seq 50); do
        [[ -n $(timeout 2 squeue --noheader 2>/dev/null) ]] || break
        sleep 0.2
    done
    while read -r pid; do
        # After a reboot the number may belong to something else.
        if grep -qzxF "SLURM_CONF=$SLURM_CONF" "/proc/$pid/environ" 2>/dev/null; then kill "$pid"; fi
    done < "$folder/daemons"
    rm "$folder/daemons"
}

start() {
    command -v slurmctld > /dev/null || { echo "$0: slurmctld is not installed" >&2; exit 1; }
    [[ ! -f $folder/daemons ]] || { echo "$0: already started in $folder" >&2; exit 1; }
    # The daemons bind whatever address the host's name has.
    local address
    address=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 {print $1}')
    [[ $address == 127.* ]] || { echo "$0: $(hostname) is ${address:-unknown}, not loopback" >&2; exit 3; }
    mkdir -p "$folder"/{state,spool-n1,spool-n2,spool-n3,spool-g1}
    echo "NodeName=g1 Name=gpu File=/dev/null
NodeName=g1 Name=gpu File=/dev/zero
NodeName=g1 Name=gpu File=/dev/full" > "$folder/gres.conf"
    cat > "$SLURM_CONF" <<CONF
ClusterName=throwaway
SlurmctldHost=$(hostname -s)($address)
SlurmctldPort=$port
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthType=auth/none
CredType=cred/none
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool-%n
SlurmctldPidFile=$folder/slurmctld.pid
SlurmdPidFile=$folder/slurmd-%n.pid
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
KillWait=5
ReturnToService=2
NodeName=n[1-3] NodeHostname=localhost NodeAddr=$address Port=[$((port + 1))-$((port + 3))] CPUs=1 RealMemory=8192
GresTypes=gpu
NodeName=g1 NodeHostname=localhost NodeAddr=$address Port=$((port + 4)) CPUs=4 RealMemory=8192 Gres=gpu:3
PartitionName=gpu Nodes=g1 MaxTime=INFINITE State=UP
PartitionName=main Nodes=n[1-3] Default=YES MaxTime=INFINITE State=UP
CONF
    slurmctld -D -c < /dev/null &> /dev/null &
    echo $! > "$folder/daemons"
    for node in n1 n2 n3 g1; do
        slurmd -D -N $node < /dev/null &> /dev/null &
        echo $! >> "$folder/daemons"
    done
    for _ in $(seq 100); do
        if [[ $(timeout 2 sinfo --noheader --states=idle --format=%D 2>/dev/null) == 4 ]]; then
            printf 'export SLURM_CONF=%q\n' "$SLURM_CONF"
            return
        fi
        sleep 0.2
    done
    stop
    echo "$0: the nodes did not come up; see the logs in $folder" >&2
    exit 1
}

"$1"
