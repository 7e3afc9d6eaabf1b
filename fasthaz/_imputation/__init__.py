"""Multiple imputation of missing covariates, and the pooling of what is computed from it."""
