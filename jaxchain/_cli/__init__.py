"""The `jaxchain` command: one module for each subcommand, and the pieces they share."""
