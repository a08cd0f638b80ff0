"""Gradients of expectations, of chains and of policies. Modules that import torch say so."""
