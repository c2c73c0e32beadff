"""Integrates out any block of parameters in which the log density is quadratic, for one data set.

1. `tracing` runs the program on the data, and records what depends on parameters in a `graph` of scalar operations.
2. `squares` finds the latents, and writes the density as weighted squares of sparse linear forms in them.
   `recursions` changes variables from innovations to states, and `processes` takes out Gaussian processes.
3. `precision` multiplies the squares out. `elimination` factors that matrix, in the order that `ordering` finds.
4. `vector_code` writes the part of the graph that is needed as vector statements.

`integration` joins the steps, and `choice` decides which latents are worth it. All of it needs NumPy.
"""
