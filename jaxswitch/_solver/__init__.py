"""The solver of one path. Start reading at `step.py`, and then `hook.py` and `path.py`."""
