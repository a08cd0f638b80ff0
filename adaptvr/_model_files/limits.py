"""The limits on a model file. Each is checked before the work that it bounds."""

MOST_BYTES = 20_000_000
MOST_PRISM_CHARACTERS = 2_000_000  # Parsing these takes a few seconds.
MOST_NESTING = 100  # of definitions in terms of others
MOST_TERMS = 500_000  # distinct operations, once formulas, functions and renamed modules are written out
MOST_READ_TERMS = 1_000_000  # the same in PRISM, with repeats
MOST_VARIABLES = 10_000
MOST_UPDATES = 50_000  # in all commands, edges or reactions
MOST_MOVES = 1_000_000  # combinations of updates that synchronise
LARGEST_INTEGER = 2**53  # Arithmetic is in float64, which is exact up to here.
MOST_LATER_STATES, MOST_LATER_WORK = 300_000, 1e10  # for a bound such as G[a,b] or U>=a; the work is in multiplications
