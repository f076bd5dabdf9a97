# One allocation, as in slurm_mpi.sh and pbs_mpi.sh:
#   mpirun -n 32 cnm-dask run ... --cluster-config mpi.yaml
# Rank 0 is the scheduler, rank 1 runs the command, and each further rank is a worker.
# The keys are the arguments of dask_mpi.initialize. It needs: pip install 'cnm-dask[mpi]'
dask_mpi.initialize:
  nthreads: 1              # the cores of one rank
  memory_limit: 3GB        # of one rank
  dashboard: false
  # interface: ib0         # the fast network
  # local_directory: /tmp  # a local disk to spill to
