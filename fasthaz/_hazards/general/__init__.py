"""The general hazard (GH) family, with PH, AH, AFT and hybrid structures on a parametric baseline."""
