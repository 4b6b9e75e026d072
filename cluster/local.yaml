# Worker processes on this machine, listening on loopback only.
#   ppsd restore photos -o restored --cluster cluster/local.yaml
version: 1
type: local
workers: 2               # single-threaded processes; without this key, one per core
# dashboard_port: 8787   # Dask's dashboard at 127.0.0.1; needs the bokeh package
