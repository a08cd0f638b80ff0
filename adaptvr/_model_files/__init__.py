"""Markov chains from PRISM, JANI and SBML files.

Each reader gives a `Network` of guarded commands over one pool of `Terms`. A `Query` on it becomes an ordinary problem,
whose moves are compiled to machine code.
"""
