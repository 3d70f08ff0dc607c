"""Switches and triggered pulses: held within a step, located, and crossed."""
