"""Population death rates, and how patients are joined to them."""
