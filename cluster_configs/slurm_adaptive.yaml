# SLURM jobs that come and go with the work.
# Fill in the queue and the account, then on a login node, or from slurm_driver.sh:
#   cnm-dask run ... --cluster-config slurm_adaptive.yaml
# The keys are the arguments of dask_jobqueue.SLURMCluster. It needs: pip install 'cnm-dask[hpc]'
SLURMCluster:
  queue: FILL_IN
  account: FILL_IN
  cores: 16                # of one job
  processes: 4             # workers in one job
  memory: 64GB             # of one job; 2 to 4 GB for each core
  walltime: "01:00:00"
  log_directory: dask-logs
  # interface: ib0         # the fast network, if login and compute nodes both have it
  # job_script_prologue: ["module load python"]
  # security: true         # TLS with throwaway keys, where others share the network
  # Workers hand over their results and leave before the wall time. New jobs take their place.
  worker_extra_args: ["--lifetime", "52m", "--lifetime-stagger", "4m"]

adapt:
  minimum_jobs: 1
  maximum_jobs: 16

# The timeout also holds later on, whenever no worker is left.
wait_for_workers:
  n_workers: 1
  timeout: 2h
