"""The command: a site file, its mesh or outline and its table of wells, their checks, and the report."""
