"""The ordering and the regressions of Vecchia's approximation."""
