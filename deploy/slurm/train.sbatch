#!/usr/bin/env bash
#SBATCH --job-name=sspch-train
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=12:00:00
#SBATCH --requeue
# From the repository's root: TLS=FOLDER DATA=FOLDER sbatch deploy/slurm/train.sbatch
# This job is the driver; a requeued one resumes from its checkpoint.
set -euo pipefail
python deploy/slurm/with_workers.py --tls "$TLS" --jobs "${JOBS:-4}" --cores "${CORES:-8}" --minutes "${MINUTES:-60}" -- \
  sspch train "$DATA/corpus.zarr" -o "$DATA/model.sspch" --bits 64
