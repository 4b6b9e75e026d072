# Jobs with GPUs, for a network of your own. slurm.yaml explains the other keys.
#   ppsd submit --cluster slurm-gpu.yaml -- restore photos -o restored --model fbcnn_color.pth
version: 1
type: slurm

jobs: 4
gpus: 2                  # per job. Each has one worker process, which sees no other GPU
cores: 16                # per job, shared out as threads that decode, tile and write for each GPU
memory: 48GB
walltime: "02:00:00"

# partition: gpu
# driver_partition: compute    # the driver's job asks for no GPU, which some GPU partitions refuse
# directives:                  # those that ask for GPUs are left out of the driver's job
#   - --gres=gpu:a100:2        # a certain type, in the same number as gpus
