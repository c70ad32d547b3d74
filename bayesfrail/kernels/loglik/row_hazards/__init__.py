"""The likelihood's first step: each row's hazard and cumulative hazard, from its linear predictors."""
