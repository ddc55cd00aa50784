"""A multifrontal solver: the fastest way that we have to solve with a sparse matrix."""
