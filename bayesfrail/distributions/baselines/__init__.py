"""The baseline distributions of a lifetime."""
