"""Standardises the latents given the hyperparameters, by a change of variables that is found from gradients alone.

| file | job |
|---|---|
| `layout.py` | Which coordinates belong to each parameter, and which are hyperparameters |
| `sparsity.py`, `hessians.py` | Which entries the latents' Hessian has, and their values from few gradients |
| `cholesky.py` | Its sparse Cholesky factor |
| `conditionals.py`, `nodes.py` | Normal approximations of the latents, and the hyperparameters' values for them |
| `transform.py`, `marginals.py` | The change of variables that interpolates them, and that of the hyperparameters |
| `fitting.py` | All of the above, in order |
| `program.py`, `model.py` | The same in Stan, around the compiled program, and its check against that program |
"""
