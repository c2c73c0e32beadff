"""Base types: built-in signatures, facts about distributions, and the checker."""
