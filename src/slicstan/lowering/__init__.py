"""The stages from a checked program to Stan blocks."""
