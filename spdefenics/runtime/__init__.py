"""What every layer needs: errors, files, signals and MPI ranks."""
