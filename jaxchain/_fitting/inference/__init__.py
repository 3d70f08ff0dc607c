"""What all fits to data share: losses, priors, the search for the best values, and their uncertainty."""
