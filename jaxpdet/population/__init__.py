"""Populations: the selection term, sensitive volumes and mock catalogues."""
