"""Draws, and what is read from them."""
