"""The CPU engine: a row program compiled to one vector loop, with a row in each lane."""
