"""The aquifer that a site file describes: its mesh, boundaries, zones and pumping wells."""
