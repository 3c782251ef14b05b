"""The vectorised runtime: blocks of samples, their kernels and their factorisations."""
