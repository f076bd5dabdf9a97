#!/bin/bash
# Scheduler, command and workers in one allocation:  sbatch slurm_mpi.sh
#SBATCH --partition=FILL_IN
#SBATCH --account=FILL_IN
#SBATCH --ntasks=32
#SBATCH --mem-per-cpu=3G
#SBATCH --time=01:00:00

mpirun cnm-dask run flow.zarr -o run.zarr --clusters 50 --order 3 --cluster-config mpi.yaml
