"""The public methods that both kinds of fit share, as base classes of ``Fit``."""
