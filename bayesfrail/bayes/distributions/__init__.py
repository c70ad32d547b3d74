"""The PyMC distributions: ``SharedFrailty``, ``GeneralizedGamma`` and the clustered variable beneath a formula."""
