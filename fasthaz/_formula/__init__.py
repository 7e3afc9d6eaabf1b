"""From a formula to numeric columns."""
