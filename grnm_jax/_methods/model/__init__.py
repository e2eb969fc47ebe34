"""Model steps for `GRNM(model_steps=True)`."""
