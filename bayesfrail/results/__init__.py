"""What both kinds of fit answer: predictions, residual life, frailties, plots and files."""
