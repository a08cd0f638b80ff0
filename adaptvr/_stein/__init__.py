"""Stein control variates, for draws that come with the gradient of their log-density.

Start with `features.py`, which states the identity. `controlled_means.py` has the plan. It tests the draws
(`identity_checks.py`, `mixing_checks.py`), and then fits a control for each fold (`cross_fitting.py`) by trying
candidates (`regression.py`) and blending them (`stacking.py`). `tuning.py` has the fitted constants.
"""
