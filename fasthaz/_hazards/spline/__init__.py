"""The Royston-Parmar family: a restricted cubic spline for the log cumulative hazard."""
