"""From columns to the maximum of the likelihood."""
