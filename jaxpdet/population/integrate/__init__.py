"""The selection term: the table of pdet, the rules that integrate against it, and their error."""
