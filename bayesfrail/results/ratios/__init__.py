"""Hazard ratios and time ratios: of each coefficient, or between two subjects who differ in one covariate.

``subjects`` describes such comparisons by the columns of the user's data, and ``pairs`` encodes and evaluates them.
``effects``, ``table`` and ``curves`` each choose their own comparisons, and label the result.
"""
