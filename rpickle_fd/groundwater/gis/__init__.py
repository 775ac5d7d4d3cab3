"""The files of a GIS: coordinate systems, features and rasters. They need the gis extra."""
