#!/usr/bin/env bash
# What `ppsd submit` does, for sites that need their own script: a small driver job that submits the workers.
#   sbatch driver.sbatch slurm.yaml slide.svs slide.zarr [FLAG...]
#SBATCH --job-name=ppsd-driver
#SBATCH --cpus-per-task=1
#SBATCH --mem=8G
#SBATCH --time=24:00:00
#SBATCH --requeue

exec ppsd restore "$2" -o "$3" --cluster "$1" "${@:4}"
