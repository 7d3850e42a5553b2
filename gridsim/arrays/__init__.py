"""A study as arrays: its layout, its draws and its space of plans."""
