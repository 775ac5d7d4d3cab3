"""Distribution of work over MPI ranks. Nothing outside this subpackage knows which rank does what."""
