# A fixed number of PBS jobs.
# Fill in the queue and the account, then on a login node, or from pbs_driver.sh:
#   cnm-dask run ... --cluster-config pbs.yaml
# The keys are the arguments of dask_jobqueue.PBSCluster. It needs: pip install 'cnm-dask[hpc]'
PBSCluster:
  queue: FILL_IN
  account: FILL_IN
  cores: 16                # of one job
  processes: 4             # workers in one job
  memory: 64GB             # of one job; 2 to 4 GB for each core
  walltime: "01:00:00"
  # resource_spec: select=1:ncpus=16:mem=64GB   # made from the above, unless your site differs
  log_directory: dask-logs
  # interface: ib0         # the fast network, if login and compute nodes both have it
  # job_script_prologue: ["module load python"]
  # security: true         # TLS with throwaway keys, where others share the network

scale:
  jobs: 4

# Work starts with this many workers, and the others join as their jobs start.
wait_for_workers:
  n_workers: 1
  timeout: 2h
