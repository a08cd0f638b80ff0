"""Jump processes with many coordinates, such as one for each component, node or site.

Nothing here makes or tests all the successors of a state, so a step costs time in proportion to the model's size.

1. `search.py` sends paths outwards until they reach the target, and `cuts.py` turns each hit into a *failure mode*: a
   few *pools* of coordinates, each of which must reach a count.
2. `lumping.py` treats each mode's counts as a small chain of their own, and solves it. The sum over the modes is a
   first v, which already follows the deadline and any spread of the rates.
3. `trainer.py` fits what that leaves out, as a `WideNet`.
4. `walk.py` samples with v inside weight windows, and `missions.py` shortens a horizon that is mostly idle.
"""
