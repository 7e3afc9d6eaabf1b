"""From a DataFrame, or a publisher's file, to the death rates of a population."""
