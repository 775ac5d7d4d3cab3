"""Support that has nothing to do with inversion: errors, MPI, files, memory and progress."""
