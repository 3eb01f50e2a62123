"""Text and a DataFrame to equations with names; the only place that knows patsy."""
