"""Moment systems on plain arrays, and their recentring."""
