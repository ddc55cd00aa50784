"""One file format, for any number of ranks."""
