"""The baseline distributions, one to a file. `terms.py` names what each returns, and `standard.py` calls them."""
