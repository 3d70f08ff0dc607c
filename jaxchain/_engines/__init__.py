"""The engines, which run any row program over a batch. They know nothing of differential equations."""
