"""Measured series and daily profiles, from tables."""
