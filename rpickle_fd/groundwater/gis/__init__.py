"""The files of a GIS: coordinate reference systems (CRS), features and rasters. They need the gis extra."""
