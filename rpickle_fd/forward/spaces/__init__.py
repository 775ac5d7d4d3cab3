"""Values of a function space as arrays: their order, cells and points; and the unknowns."""
