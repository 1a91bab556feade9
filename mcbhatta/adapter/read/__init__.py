"""From any container to `Draws`."""
