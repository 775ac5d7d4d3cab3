"""The inverse problem, its minimization and its samplers."""
