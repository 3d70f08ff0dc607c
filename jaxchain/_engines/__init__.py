"""The row programs that both engines run, and the engines."""
