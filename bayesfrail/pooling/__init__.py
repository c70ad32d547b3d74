"""One fit from the fits of several imputed data sets. The rules themselves are in ``results.imputations``."""
