"""The numbers behind `plot` and `check`. `results/figures.py` draws them."""
