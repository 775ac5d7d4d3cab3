"""The command: a site file, its Gmsh mesh and its table of wells, their checks, and the report."""
