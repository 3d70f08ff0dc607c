"""The report on a model: its analyses gathered, as text, as one web page, and as files for a paper."""
