#!/bin/bash
# Start a one-node Slurm on 127.0.0.1, run the examples and dask-jobqueue on it, and stop it.
# It needs root, Debian's slurm-wlm and munge, and calgwas and snakemake on the PATH.
set -euo pipefail
if [ "$(hostname)" != localhost ]; then  # Slurm binds to its host's name, so give it a private one
    exec unshare --uts bash -c 'hostname localhost && exec bash "$0"' "$0"
fi
repository=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
daemons=()
stop() {
    scancel --user=root 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$work"
}
trap stop EXIT

export SLURM_CONF=$work/slurm.conf DASK_CONFIG=$work/dask.yaml
cat > slurm.conf <<END
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=localhost Default=YES State=UP
END
echo CgroupPlugin=cgroup/v1 > cgroup.conf
cat > dask.yaml <<END
jobqueue:
  slurm:
    cores: 1
    memory: 2GB
    scheduler-options: {host: 127.0.0.1, dashboard_address: "127.0.0.1:0"}
    worker-extra-args: [--host, 127.0.0.1, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
END
mkdir state spool
mungekey --create --keyfile=munge.key
munged --foreground --force --key-file="$work/munge.key" --socket="$work/munge.socket" --pid-file="$work/munge.pid" \
    --seed-file="$work/munge.seed" 2> munge.log &
daemons+=($!)
sleep 1
slurmctld -D 2> slurmctld.log &
daemons+=($!)
slurmd -D -N localhost 2> slurmd.log &
daemons+=($!)
timeout 30 sh -c 'until sinfo --noheader --format=%T 2>/dev/null | grep -qx idle; do sleep 1; done' || { tail ./*.log; exit 1; }

calgwas simulate cohort --samples 1000 --variants 4000 --out "my cohort" --quiet
inputs=(--bfile "my cohort" --pheno "my cohort.pheno")
calgwas assoc "${inputs[@]}" --out laptop --no-report --quiet

CPUS=1 MEMORY=2G bash "$repository/examples/slurm_array.sh" "my cohort" "my cohort.pheno" array 3
timeout 300 sh -c 'while squeue --noheader | grep -q .; do sleep 1; done'
timeout 300 calgwas assoc "${inputs[@]}" --out jobqueue --scheduler slurm:2 --no-report --quiet
snakemake --snakefile "$repository/examples/Snakefile" --cores 2 --quiet all \
    --config bfile="my cohort" pheno="my cohort.pheno" out=snakemake parts=3 > snakemake.out

for run in array jobqueue snakemake; do
    for trait in mean spread disease; do
        cmp "laptop.$trait.tsv" "$run.$trait.tsv"
    done
    echo "$run: the same tables, byte for byte"
done
