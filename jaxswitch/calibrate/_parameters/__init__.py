"""What is fitted: the model as it is observed, and its free values."""
