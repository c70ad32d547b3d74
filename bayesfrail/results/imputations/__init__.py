"""The rules that pool results from the fits of several imputed data sets. ``pooling`` applies them to whole fits."""
