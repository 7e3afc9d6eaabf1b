"""A cure fraction, which wraps another hazard."""
