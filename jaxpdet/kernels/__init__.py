"""Pure functions of arrays. Nothing here checks its input or knows about models."""
