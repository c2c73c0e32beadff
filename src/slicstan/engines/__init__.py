"""Samplers of Stan programs."""
