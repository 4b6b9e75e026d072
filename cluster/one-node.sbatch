#!/usr/bin/env bash
# The simplest way onto a cluster: one job, threads only, no ports.
#   sbatch one-node.sbatch photos restored [FLAG...]
# If the time runs out, submit it again: it finishes only what is missing.
#SBATCH --job-name=ppsd
#SBATCH --nodes=1
#SBATCH --cpus-per-task=32
#SBATCH --mem=32G
#SBATCH --time=04:00:00

exec ppsd restore "$1" -o "$2" "${@:3}" --workers "$SLURM_CPUS_PER_TASK"
