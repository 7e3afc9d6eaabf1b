"""From a DataFrame and a life table to checked follow-up."""
