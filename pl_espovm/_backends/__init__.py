"""Devices: circuits in, bits out. A simulator may give its state instead."""
