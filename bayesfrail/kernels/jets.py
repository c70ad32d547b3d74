"""The axes of a *jet*, which is what a baseline kernel returns: two curves and their first derivatives.

A jet is curves by derivatives by times. Times enter as their logs, ``u``.
"""

# The first axis.
LOG_CUMHAZ = 0  # the log cumulative hazard
LOG_HAZARD = 1  # the log hazard of log time, which is that of time plus u

# The second axis.
VALUE = 0
BY_TIME = 1  # the derivative in u
BY_PHI = 2  # the derivative in column k of phi is at BY_PHI + k
