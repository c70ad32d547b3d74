"""A fitted model's hazard under many parameter sets, from which every prediction is computed."""
