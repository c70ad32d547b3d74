"""The frailty distributions."""
