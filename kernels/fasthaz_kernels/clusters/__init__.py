"""A normal effect u on the log excess hazard of each cluster, integrated out."""
