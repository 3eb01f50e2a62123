"""From the options of ``bootstrap`` to its result."""
