"""Any file into a DataFrame, and a DataFrame into a file."""
