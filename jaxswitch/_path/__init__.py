"""One path. Start reading at `method.py`."""
