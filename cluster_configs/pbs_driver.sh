#!/bin/bash
# Runs the command as a small job that submits the workers' jobs:  qsub pbs_driver.sh
# If it reaches its wall time, submit it again: the run resumes.
#PBS -q FILL_IN
#PBS -A FILL_IN
#PBS -l select=1:ncpus=4:mem=8GB
#PBS -l walltime=04:00:00
#PBS -V

cd "$PBS_O_WORKDIR" || exit
# With exec, the signal at the wall time reaches the command, which cancels its workers.
exec cnm-dask run flow.zarr -o run.zarr --clusters 50 --order 3 --cluster-config pbs.yaml
