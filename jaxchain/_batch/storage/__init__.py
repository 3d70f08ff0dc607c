"""Results on disk: stores that resume, and files that are saved and loaded."""
