"""From a column of stamps to samples on an even grid."""
