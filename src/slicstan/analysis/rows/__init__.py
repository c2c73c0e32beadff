"""How each value of a program depends on the axes that new data change. `dependence.py` is the place to start."""
