"""Models, batch designs, statuses and errors: what every other layer stands on."""
