"""The one runner behind every map."""
