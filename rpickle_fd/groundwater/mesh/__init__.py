"""A site's mesh: Gmsh's files, and the checks of their geometry."""
