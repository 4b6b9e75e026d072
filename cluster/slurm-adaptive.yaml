# Jobs are submitted while tasks wait, and cancelled after 30 idle seconds. slurm.yaml explains the other keys.
version: 1
type: slurm
jobs:
  minimum: 1
  maximum: 32
cores: 8
memory: 16GB
walltime: "01:00:00"
