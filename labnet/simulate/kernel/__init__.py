"""The compiled integrator.

It is compiled once, by Numba, and serves every model: a model is data, a `Program` of instructions
that the kernel interprets. Each instruction acts on eight shots at once, which hides the cost of
interpreting it. Every shot has its own time and step size, so its result is the same whichever
shots it runs beside.
"""
