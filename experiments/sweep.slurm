#!/usr/bin/env bash
#SBATCH --job-name=qtmjax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
#SBATCH --requeue

# One process for each GPU; JAX reads the rest from Slurm. Every node must see the directory.
# JAX picks each task's GPU from those of its node, so do not hide the others with --gpus-per-task.
# Slurm's SIGTERM leaves a checkpoint, and --resume also starts a run that has none yet, so the
# same script can be submitted again until it ends.
srun qtmjax sweep qubit-fridge --preset paper --seeds 5 --device gpu \
    --distributed --resume --out runs/qubit-fridge-paper
