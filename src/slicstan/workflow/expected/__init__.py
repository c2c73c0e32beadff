"""The mean of each outcome in each draw of a fit."""
