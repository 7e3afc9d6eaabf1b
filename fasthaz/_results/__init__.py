"""From a fitted model to tidy frames."""
