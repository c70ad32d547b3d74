"""The kinds of term in a formula, and their encoding as a design, the same for fitted and for new data."""
