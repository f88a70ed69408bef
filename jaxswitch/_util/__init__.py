"""Small helpers for arrays, files and the machine. Nothing here knows about SDEs."""
