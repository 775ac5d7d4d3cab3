"""A site's mesh: reading Gmsh's files, checking their geometry, meshing an outline, and tracing lines."""
