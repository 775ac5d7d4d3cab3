"""What can be said of a posterior without a true field. Each check is a function that gives findings."""
