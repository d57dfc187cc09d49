#!/bin/bash
# Fit once, scan in a job array, then merge and report. Each step waits for the one before it.
# Usage: slurm_array.sh BFILE PHENO OUT PARTS
# Choose a partition or an account with Slurm's own variables, such as SBATCH_PARTITION.
set -euo pipefail
export BFILE=$1 PHENO=$2 OUT=$3 PARTS=$4

submit() {
    sbatch --parsable --cpus-per-task="${CPUS:-8}" --mem="${MEMORY:-16G}" --kill-on-invalid-dep=yes "$@" | cut -d';' -f1
}

# The jobs read their paths from the environment, so no file name is ever read as shell code.
# Status 3 means that some traits were skipped, and the rest were fitted.
fit=$(submit --job-name=calgwas-fit --wrap='calgwas fit --bfile "$BFILE" --pheno "$PHENO" --out "$OUT" || [ $? = 3 ]')
scan=$(submit --job-name=calgwas-scan --dependency="afterok:$fit" --array="1-$PARTS" \
    --wrap='calgwas scan --bfile "$BFILE" --fit "$OUT.fit" --out "$OUT" --part "$SLURM_ARRAY_TASK_ID/$PARTS"')
# It runs even if a part failed: it then names that part, and the command that makes it.
merge=$(submit --job-name=calgwas-merge --dependency="afterany:$scan" \
    --wrap='calgwas merge --out "$OUT" && calgwas report --out "$OUT"')
echo "Submitted fit $fit, scan $scan and merge $merge."
