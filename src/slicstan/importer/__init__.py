"""From Stan to SlicStan."""
