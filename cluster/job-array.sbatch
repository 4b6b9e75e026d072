#!/usr/bin/env bash
# For sites that forbid sbatch inside a job: each task of the array restores its own share of the files.
#   sbatch --array=0-15 job-array.sbatch photos restored [FLAG...]
#   ppsd status restored
# The array must count from 0. Submit it again to finish what is missing; to repeat only some of its tasks,
# give the original size: SHARDS=16 sbatch --array=3,7 job-array.sbatch photos restored
#SBATCH --job-name=ppsd
#SBATCH --array=0-15
#SBATCH --nodes=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --requeue

exec ppsd restore "$1" -o "$2" "${@:3}" \
    --shard "$SLURM_ARRAY_TASK_ID/${SHARDS:-$SLURM_ARRAY_TASK_COUNT}" --workers "$SLURM_CPUS_PER_TASK"
