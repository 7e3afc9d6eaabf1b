"""The piecewise family: an excess hazard that is constant within intervals of follow-up."""
