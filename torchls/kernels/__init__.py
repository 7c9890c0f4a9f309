"""Hot loops on plain tensors, one backend a file. Nothing here is public."""
