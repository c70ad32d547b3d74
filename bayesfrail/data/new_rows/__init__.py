"""Reading new rows for a fitted model: their outcomes, covariate paths and group memberships."""
