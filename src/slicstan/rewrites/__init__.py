"""Optional passes. Each proves its conditions, records its reason, and can be switched off by name."""
