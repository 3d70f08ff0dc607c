"""The engine for any device: a row program compiled by XLA, over a pool of rows."""
