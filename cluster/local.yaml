# Worker processes on this machine, listening on loopback only.
#   ppsd restore photos -o restored --cluster cluster/local.yaml
version: 1
type: local
workers: 2               # single-threaded processes; without this key, one per core
# gpus: 2                # one process for each GPU instead, with the workers as their threads
# dashboard_port: 8787   # Dask's dashboard at 127.0.0.1; needs the extra dashboard
