"""Models, their coordinates, statuses and errors: what every analysis stands on."""
