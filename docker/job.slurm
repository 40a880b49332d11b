#!/bin/bash
# Submit from the folder that holds the image; any arguments go to the resonator:
#   sbatch docker/job.slurm --mesh-size 0.0128
# If the time runs out, submit the same line again and the search goes on from its checkpoint.
#SBATCH --job-name=mri
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --time=01:00:00
# Send SIGTERM two minutes before the end, which leaves time to save.
#SBATCH --signal=TERM@120
set -euo pipefail

export OMP_NUM_THREADS=1

# The image has MPICH, which finds the other tasks through Slurm's PMI-2 server.
srun --mpi=pmi2 --kill-on-bad-exit apptainer exec "${IMAGE:-mri-eigensolver.sif}" \
    python -m helmholtz_resonator --checkpoint checkpoint --out results "$@"
