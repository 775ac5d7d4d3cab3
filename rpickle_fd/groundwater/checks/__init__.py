"""What can be found wrong with a site before it is run."""
