"""Independent draws from an approximation to a posterior, corrected and checked by importance sampling."""
