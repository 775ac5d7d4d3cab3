"""The PICKLE least-squares problem in the coefficients of the two expansions."""
