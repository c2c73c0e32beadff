"""Programs derived from the user's own, such as the same model with some inputs unknown."""
