"""The one pipeline behind every change: read, route, spill, build partitions."""
