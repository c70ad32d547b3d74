"""A fitted model's hazard under a stack of parameter values, from which every prediction is computed."""
