"""Support that knows nothing of survival analysis: threads, progress bars, and differences between library versions."""
