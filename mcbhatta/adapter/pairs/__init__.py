"""Which vectors meet in a distance, or merge in an aggregate."""
