"""The ``rpickle-fd`` command: its arguments, its forward and inverse runs, and the files that it writes."""
