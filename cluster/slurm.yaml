# Workers as SLURM jobs. Only `type` is required.
#   ppsd restore slide.svs -o slide.zarr --cluster slurm.yaml       the driver runs where you are
#   ppsd submit --cluster slurm.yaml -- restore photos -o restored  the driver is a job too
#   ppsd benchmark --cluster slurm.yaml --report scaling.html       how well it scales, up to this size
version: 1
type: slurm

jobs: 4                  # a fixed number; see slurm-adaptive.yaml for a range
cores: 8                 # per job, each with a single-threaded worker
# gpus: 1                # per job; see slurm-gpu.yaml
memory: 16GB             # per job; allow 1 GB per core, or 2 GB for HEIC and the paper's method
walltime: "02:00:00"     # workers retire just before it, and new jobs take their place

# account: my-project
# partition: compute
# directives:            # further sbatch options
#   - --qos=normal
# prologue:              # shell lines that run first in every job
#   - module load python
# python: /path/to/venv/bin/python   # by default the one that runs ppsd

# interface: ib0             # the workers' network, and the scheduler's unless one of the next two is set
# scheduler_interface: eth0  # for a login node with other interfaces
# host: 10.0.0.5             # the scheduler's address; with 127.0.0.1 the workers stay on loopback too

work_folder: ppsd-jobs   # logs and the run's TLS keys; every node must see it
tls: true                # false lets whoever reaches the scheduler run code as you
# dashboard_port: 8787   # at 127.0.0.1 of the driver's node; needs the extra dashboard

driver_memory: 8GB       # for ppsd submit
driver_walltime: "24:00:00"
# driver_partition: long   # by default the workers' partition
