"""The user's PDE and measurements, presented to the later stages as arrays and sparse matrices."""
