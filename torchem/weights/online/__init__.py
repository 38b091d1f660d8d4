"""`update`: learning row by row.

A row goes from `update.py` through `cold_start.py`, which lets it pass once a filter's units are
settled, and `driver.py` to the one step in `loop.py`.
"""
