"""The likelihood's second step: a kernel for each way in which a cluster's rows combine with its frailty."""
