"""`clean` against a Hampel filter and a Savitzky–Golay filter that are tuned against the truth."""
