"""A registry's publication: thousands of estimates from one cohort, with those that cannot be trusted withheld."""
