"""Models from data: several outputs, physical constants, feedthrough and seasons."""
