"""PyTensor Ops with implicit gradients."""
