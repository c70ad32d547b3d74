"""The description of a model: its events, baselines, predictors, frailty and parameters."""
