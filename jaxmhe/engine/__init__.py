"""Arrays in, arrays out. The engine knows platforms and no model; nothing above it knows a platform."""
