"""The fitted hazard of a model with several events, and its curves of survival and cumulative incidence."""
