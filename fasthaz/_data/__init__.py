"""From files and frames to checked follow-up."""
