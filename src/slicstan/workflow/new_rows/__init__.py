"""Applies a fit to new data. `setting.py` puts the steps together."""
