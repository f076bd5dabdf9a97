# One machine with many cores, here 64 with 256 GB. It listens on loopback only.
# The keys are the arguments of distributed.LocalCluster.
LocalCluster:
  n_workers: 16
  threads_per_worker: 4    # the arithmetic releases the GIL, and threads share their results
  memory_limit: 12GB       # for each worker; leave a fifth of the machine to the command itself
  dashboard_address: 127.0.0.1:8787   # from your desk: ssh -L 8787:127.0.0.1:8787 NODE

# Dask's own settings go beside it. Workers spill here, so choose a local disk.
temporary-directory: /tmp
