"""`Model`, and the functions that make, compare and save one."""
