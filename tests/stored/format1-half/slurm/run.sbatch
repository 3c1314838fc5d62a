#!/bin/bash
# Written by `bridges submit`. Submitting it again goes on from what the folder holds.
#SBATCH --job-name=bridges-run-half
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=1
#SBATCH --mem=3G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --output="/tmp/runs/half/slurm/%j.log"
#SBATCH --open-mode=append

set -eo pipefail


# Starts Ray on the job's nodes with srun, on ports and with a token of its own, and
# ends only those processes. On USR1 it saves a checkpoint and requeues the job.
exec python -P -m pipeline.launch.allocation run /tmp/runs/half --grace=120 --requeues=20
