"""`update`: learning row by row. A row goes from `update.py` through `driver.py` to `loop.py`."""
