"""Facts about programs, shared by the passes."""
