"""From an estimate or a cohort to tidy frames."""
