"""Stan programs and their text."""
