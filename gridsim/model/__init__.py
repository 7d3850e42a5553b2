"""Frozen classes that describe a study, and their translation into arrays."""
