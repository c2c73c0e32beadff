"""Which terms of a program are the likelihood of which inputs, and how those inputs are drawn."""
