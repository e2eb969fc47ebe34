"""The public functions: their arguments and docs, and a few calls into the layers below."""
