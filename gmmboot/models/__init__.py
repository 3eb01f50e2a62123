"""The public models and results, and the adapters for statsmodels fits."""
