#!/bin/bash
# Start a one-node Slurm on 127.0.0.1, run the examples, dask-jobqueue and the biobank recipe on it, and stop it.
# It needs root, Debian's slurm-wlm and munge, and calgwas, plink2 and snakemake on the PATH.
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
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=20000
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

# The commands of docs/biobank.md, as they stand there, but for three chromosomes and three parts.
mkdir recipe
cd recipe
calgwas simulate biobank --samples 1000 --array-variants 2000 --imputed-variants 600 --imputed-chromosomes 3 --traits 2 \
    --many-traits 0 --out sim --quiet
for chromosome in {1..22}; do
    plink2 --bfile sim.array --chr "$chromosome" --make-bed --out "array_chr$chromosome" --silent
done
for chromosome in 1 2 3; do
    plink2 --pfile sim.imputed --chr "$chromosome" --export bgen-1.2 ref-first --out "imputed_chr$chromosome" --silent
    plink2 --pfile sim.imputed --chr "$chromosome" --thin-indiv 0.8 --seed 1 --make-pgen --out "exome_chr$chromosome" --silent
done
cp imputed_chr1.sample imputed.sample
cp sim.quantitative.pheno traits.txt
awk 'NR == 1 {print "FID IID age sex centre batch"; next} {print $1, $2, $3, $4, NR % 5, NR % 3}' sim.covar > covariates.txt
head -5 sim.array.fam > failed.txt
awk 'NR > 1 {print $3, "G" $1, "LoF"}' sim.imputed.pvar > annotations.txt
awk 'NR > 1 {ids[$1] = ids[$1] "," $3} END {for (c in ids) print "G" c, c, 1, substr(ids[c], 2)}' sim.imputed.pvar > sets.txt
echo "M1 LoF" > masks.txt
printf '1\tsim\tgene\t1\t5000000\t.\t+\t.\tName=G1\n' | gzip > gencode.gff3.gz

recipe=$(sed -E -e ':join; /\\$/ {N; s/\\\n//; b join}' -e 's/(imputed|exome)_chr\{1:22\}/\1_chr{1:3}/' \
    -e 's|--part 7/100|--part "$SLURM_ARRAY_TASK_ID/3"|; s/--array 1-100/--array 1-3/' "$repository/docs/biobank.md")
for script in fit:fit scan:scan genes:genes 'finish:merge|report'; do
    { echo '#!/bin/bash'; grep -E "^calgwas (${script#*:}) " <<< "$recipe"; } > "${script%:*}.sh"
done
eval "$(grep 'sbatch --' <<< "$recipe")"
timeout 600 sh -c 'while squeue --noheader | grep -q .; do sleep 1; done'
ls study.q1.tsv.gz study.q1.genes.tsv study.html || { tail slurm-*.out; exit 1; }
echo "the biobank recipe: its tables and its report are written"
