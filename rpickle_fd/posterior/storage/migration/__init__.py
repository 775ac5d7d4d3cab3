"""Opens the runs of formats 1 to 3, which were NumPy archives. No other code knows their content."""
