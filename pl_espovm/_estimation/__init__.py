"""Snapshots in, estimates out. Nothing here knows about devices."""
