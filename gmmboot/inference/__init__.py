"""Hypotheses, statistics, p-values and intervals."""
