"""Estimators that need no model."""
