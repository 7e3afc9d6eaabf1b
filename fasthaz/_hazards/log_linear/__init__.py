"""What smooth and piecewise models share: a log excess hazard that is linear in θ, on the kernels of `smooth`."""
