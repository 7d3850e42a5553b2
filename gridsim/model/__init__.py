"""The frozen classes that describe a study."""
