"""Runs further statements in each draw of a fit."""
