"""Many paths: chunks, threads, devices and progress."""
