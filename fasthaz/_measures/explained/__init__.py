"""Explained variation: how well predicted hazards rank each death within its risk set."""
