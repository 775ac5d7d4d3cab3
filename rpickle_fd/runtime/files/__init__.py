"""Files that are written whole or not at all, and the HDF5 container of all stored objects."""
