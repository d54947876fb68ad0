"""Files: the container, what it holds, and counts from elsewhere."""
