"""Files in and out. Private: the public names are `mb.load`, `mb.save` and `mb.read_counts`."""
