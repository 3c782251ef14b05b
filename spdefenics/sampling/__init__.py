"""Blocks of samples over MPI ranks, mergeable statistics and checkpoints."""
