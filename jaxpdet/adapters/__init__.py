"""Bridges to other codes. Each module imports its library, so import the one you need."""
