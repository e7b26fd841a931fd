"""The model: its pytree, its forms, saving and loading, and the shipped fits."""
