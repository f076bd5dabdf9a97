#!/bin/bash
# Runs the command as a small job that submits the workers' jobs:  sbatch slurm_driver.sh
# If it reaches its wall time, submit it again: the run resumes.
#SBATCH --partition=FILL_IN
#SBATCH --account=FILL_IN
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=04:00:00

# With exec, the signal at the wall time reaches the command, which cancels its workers.
exec cnm-dask run flow.zarr -o run.zarr --clusters 50 --order 3 --cluster-config slurm.yaml
