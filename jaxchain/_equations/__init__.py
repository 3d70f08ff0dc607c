"""Models from text, in the language of XPPAUT's .ode files. The text is parsed, and never run."""
