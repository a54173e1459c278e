"""One module for each thing that a user can do with an index."""
