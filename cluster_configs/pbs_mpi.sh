#!/bin/bash
# Scheduler, command and workers in one allocation:  qsub pbs_mpi.sh
#PBS -q FILL_IN
#PBS -A FILL_IN
#PBS -l select=2:ncpus=16:mpiprocs=16:mem=48GB
#PBS -l walltime=01:00:00
#PBS -V

cd "$PBS_O_WORKDIR" || exit
mpirun cnm-dask run flow.zarr -o run.zarr --clusters 50 --order 3 --cluster-config mpi.yaml
