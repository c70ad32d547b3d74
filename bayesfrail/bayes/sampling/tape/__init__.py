"""Recording a log density as a list of instructions, so that a new model needs no compilation."""
