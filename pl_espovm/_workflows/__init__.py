"""Workflows that are made of the other layers."""
