"""The ordering and the regressions of the Vecchia approximation (Vecchia, J. R. Stat. Soc. B 50 (1988), 297)."""
