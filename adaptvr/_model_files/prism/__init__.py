"""PRISM's language for models, and for the properties of any model."""
